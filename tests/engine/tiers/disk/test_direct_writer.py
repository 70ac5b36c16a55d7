import errno
import os
import random

import pytest

from klpm.engine.tiers.disk.folder import DirectWriter


@pytest.mark.parametrize("first_write_fails", [False, True])
def test_any_pieces_give_the_same_file(tmp_path, monkeypatch, first_write_fails):
    rng = random.Random(0)
    pieces = [rng.randbytes(size) for size in (5, 3 << 20, 1, 1 << 20, 70_001)]
    refusals = [OSError(errno.EINVAL, "Invalid argument")] * first_write_fails
    write = os.write

    def short_write(descriptor, data):
        if refusals:
            raise refusals.pop()
        return write(descriptor, data[: 1 << 20])

    with (tmp_path / "file").open("wb") as file, monkeypatch.context() as patches:
        patches.setattr(os, "write", short_write)
        with DirectWriter(file.fileno()) as writer:
            for piece in pieces:
                writer.write(piece)
    assert (tmp_path / "file").read_bytes() == b"".join(pieces)
