"""`klpm cache`: shows or clears the folder of a disk cache."""

import os
import re
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, NamedTuple

import tyro

from klpm.engine.errors import StartupError
from klpm.engine.tiers.disk import folder
from klpm.engine.tiers.disk.page_file import DamagedError, read_header
from klpm.scripts.command import parse
from klpm.scripts.output import print_records

_LOCK = re.compile(r"klpm-(?P<rank>\d+)\.lock")
_SHOWN_DIGITS = 8


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Show what a disk cache holds for each model, or clear it."""

    folder: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The folder that was given to --kv-disk-cache."""
    clear: bool = False
    """Delete the cache files of all models, and nothing else. No engine may be using the folder."""


class _Contents(NamedTuple):
    model: str
    pages: int
    tokens: int


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "cache")
    root = Path(os.path.expanduser(arguments.folder))
    try:
        names = os.listdir(root)
    except OSError as error:
        raise StartupError(f"cannot read the folder {root}: {error.strerror}") from None
    if arguments.clear:
        _clear(root, names)
    else:
        _show(root)


def _show(root: Path) -> None:
    by_model = defaultdict(list)
    for file in reversed(folder.stored_files(root)):
        by_model[file.fingerprint].append(file)
    if by_model:
        print_records(f"The KV cache in {root}", [_summary(own) for own in by_model.values()])
    else:
        print(f"There are no KV cache files in {root}.")


def _summary(files: list[folder.StoredFile]) -> dict[str, object]:
    """Describes one model's `files`, which come with the most recently used first."""
    intact: dict[str, _Contents] = {}  # By name, since each rank has a share of the same pages.
    damaged = 0
    for file in files:
        try:
            if file.is_whole:
                intact[file.name] = _contents(file)
        except FileNotFoundError:
            continue  # A running engine has just evicted it.
        except (OSError, DamagedError):
            damaged += 1
    return {
        "model": next((contents.model for contents in intact.values()), "unknown"),
        "fingerprint": files[0].fingerprint[:_SHOWN_DIGITS],
        "files": len(files),
        "pages": sum(contents.pages for contents in intact.values()),
        "tokens": sum(contents.tokens for contents in intact.values()),
        "size": _size_text(files),
        "last use": datetime.fromtimestamp(files[0].used_at / 1e9).isoformat(" ", "seconds"),
        "damaged": damaged,
        "unfinished": sum(not file.is_whole for file in files),
    }


def _contents(file: folder.StoredFile) -> _Contents:
    """Reads only the header. An engine checks the pages themselves when it loads them."""
    with file.path.open("rb") as opened:
        header = read_header(opened)
        _, data_bytes = header.pages.data_offsets
        has_right_size = file.size == opened.tell() + data_bytes
    metadata = header.metadata
    is_in_place = metadata.fingerprint == file.fingerprint
    if not (has_right_size and is_in_place and metadata.block_size.isdecimal()):
        raise DamagedError("its header does not describe it")
    model = "".join(letter if letter.isprintable() else "?" for letter in metadata.model)
    return _Contents(model, header.num_pages, header.num_pages * int(metadata.block_size))


def _clear(root: Path, names: list[str]) -> None:
    # Where a model spans machines, each machine's first rank has a lock of its own.
    ranks = {int(parts["rank"]) for name in names if (parts := _LOCK.fullmatch(name))}
    if folder.stored_files(root):
        ranks.add(0)  # So that no engine starts meanwhile.
    with ExitStack() as locks:
        for rank in sorted(ranks):
            lock = folder.Lock(root, rank)
            lock.acquire()
            locks.callback(lock.release)
        files = folder.stored_files(root)
        for file in files:
            try:
                folder.delete_with_empty_folder(file.path)
            except OSError as error:
                raise StartupError(f"cannot delete {file.path}: {error.strerror}") from None
    print(f"Deleted {len(files)} KV cache files, {_size_text(files)}, from {root}.")


def _size_text(files: list[folder.StoredFile]) -> str:
    size = sum(file.size for file in files)
    return f"{size / 2**30:.2f} GiB" if size >= 2**30 else f"{size / 2**20:.1f} MiB"
