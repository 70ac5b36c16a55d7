"""A model in several files, as the gguf package splits it."""

import shutil

import pytest
import torch

from klpm.engine import LLM, StartupError
from klpm.engine.loading.gguf.header import read_gguf_header
from klpm.engine.tiers.disk.fingerprint import file_stamps, fingerprint
from support.models import save_as_gguf
from support.oracle import assert_matches, load_oracle


@pytest.fixture
def parts(tiny_model, tmp_path):
    save_as_gguf(tiny_model, tmp_path / "a.gguf", tensors_per_part=8)
    files = sorted(tmp_path.glob("a-*.gguf"))
    assert len(files) == 3
    return files


def test_it_runs_from_its_first_part(tiny_model, parts):
    with LLM(parts[0], device="cpu", dtype="float32", kv_cache_tokens=256) as llm:
        assert_matches(llm, load_oracle(tiny_model, torch.float32), [list(range(10, 30))], 3)


def test_the_disk_cache_notices_a_change_in_any_part(parts):
    for part in parts:
        name, stamps = fingerprint(parts[0], {}, has_real_weights=True), file_stamps(parts[0])
        part.write_bytes(part.read_bytes() + b"\0")
        assert fingerprint(parts[0], {}, has_real_weights=True) != name
        assert file_stamps(parts[0]) != stamps


def test_a_later_or_renamed_part_is_refused(parts):
    for file in (parts[1], parts[0].rename(parts[0].with_name("b.gguf"))):
        with pytest.raises(StartupError, match=r"pass the first.*-00001-of-00003\.gguf"):
            read_gguf_header(file)


def test_a_wrong_cut_or_missing_part_is_named(parts):
    cut = parts[2].read_bytes()[:-64]
    shutil.copy(parts[1], parts[2])
    with pytest.raises(StartupError, match=r"a-00003-of-00003\.gguf: .*not that of part 3 of 3"):
        read_gguf_header(parts[0])
    parts[2].write_bytes(cut)
    with pytest.raises(StartupError, match=r"a-00003-of-00003\.gguf: the file is truncated"):
        read_gguf_header(parts[0])
    parts[2].unlink()
    with pytest.raises(StartupError, match=r"a-00003-of-00003\.gguf: No such file"):
        read_gguf_header(parts[0])
