"""The folder of --kv-disk-cache: which files in it are ours, and who may change them.

Ours are `kv-FINGERPRINT/NAME.RANK.safetensors`, and the same with `.partial` while being written.
Nothing else is ever touched.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import BaseFileLock, FileLock, Timeout

from klpm.engine.errors import StartupError
from klpm.engine.tiers.disk.direct_writer import DirectWriter

_MODEL_FOLDER = re.compile(r"kv-(?P<fingerprint>[0-9a-f]{32})")
_FILE = re.compile(r"(?P<name>[0-9a-f]{32})\.(?P<rank>\d+)\.(?P<kind>safetensors|partial)")
_PRIVATE_FILE, _PRIVATE_FOLDER = 0o600, 0o700


class StoredFile(NamedTuple):
    path: Path
    fingerprint: str
    name: str
    rank: int
    is_whole: bool
    size: int
    used_at: int


def path_of(folder: Path, fingerprint: str, name: str, rank: int) -> Path:
    return folder / f"kv-{fingerprint}" / f"{name}.{rank}.safetensors"


def stored_files(folder: Path) -> list[StoredFile]:
    """Of all models, the least recently used first. Links are not followed."""
    files = []
    for model_folder in _entries(folder):
        model = _MODEL_FOLDER.fullmatch(model_folder.name)
        if not (model and model_folder.is_dir(follow_symlinks=False)):
            continue
        for entry in _entries(Path(model_folder.path)):
            parts = _FILE.fullmatch(entry.name)
            if not (parts and entry.is_file(follow_symlinks=False)):
                continue
            with suppress(FileNotFoundError):
                status = entry.stat()
                file = StoredFile(
                    path=Path(entry.path),
                    fingerprint=model["fingerprint"],
                    name=parts["name"],
                    rank=int(parts["rank"]),
                    is_whole=parts["kind"] == "safetensors",
                    size=status.st_size,
                    used_at=status.st_mtime_ns,
                )
                files.append(file)
    return sorted(files, key=lambda file: file.used_at)


def delete_with_empty_folder(file: StoredFile) -> None:
    file.path.unlink(missing_ok=True)
    with suppress(OSError):
        file.path.parent.rmdir()


@contextmanager
def creating(path: Path) -> Iterator[DirectWriter]:
    """The file gets its name only once it is whole. After a power cut, checksums see to that."""
    for folder in (path.parent.parent, path.parent):  # They may have been deleted meanwhile.
        folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
    if path.parent.is_symlink():  # No scan would find the file again, so it would escape the cap.
        raise OSError(f"{path.parent.name} is a link")
    partial = path.with_suffix(".partial")
    descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE_FILE)
    try:
        with DirectWriter(descriptor) as file:
            yield file
        partial.rename(path)
    finally:
        os.close(descriptor)
        partial.unlink(missing_ok=True)


def lock(folder: Path, rank: int = 0) -> BaseFileLock:
    """Makes the folder if need be. The lock ends with its process, however that ends."""
    held = FileLock(folder / f"klpm-{rank}.lock", mode=_PRIVATE_FILE, thread_local=False)
    try:
        folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
        held.acquire(blocking=False)
    except Timeout:
        raise StartupError(f"the KV cache in {folder} is in use by a running engine") from None
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise StartupError(f"cannot keep a KV cache in {folder}: {reason}") from None
    return held


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:
        return []
