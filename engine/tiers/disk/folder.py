"""Lists, creates and deletes our files in the folder of --kv-disk-cache, and locks it.

Ours are `kv-FINGERPRINT/NAME.RANK.safetensors`, and the same with `.partial` while being written.
Nothing else is ever touched.
"""

import errno
import fcntl
import io
import mmap
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from klpm.engine.errors import StartupError

_MODEL_FOLDER = re.compile(r"kv-(?P<fingerprint>[0-9a-f]{32})")
_FILE = re.compile(r"(?P<name>[0-9a-f]{32})\.(?P<rank>\d+)\.(?P<kind>safetensors|partial)")
_PRIVATE_FILE, _PRIVATE_FOLDER = 0o600, 0o700
_PIECE_BYTES = 2 << 20
_DIRECT = getattr(os, "O_DIRECT", 0)
_RESERVED_SHARE, _MOST_RESERVED_BYTES = 0.05, 512 << 20
_HEADROOM_FILES = 4


class StoredFile(NamedTuple):
    path: Path
    fingerprint: str
    name: str
    rank: int
    is_whole: bool
    size: int
    used_at: int


class Space(NamedTuple):
    """The bytes of the folder's file system."""

    free: int
    reserved: int
    """This much stays free for other programs."""

    def shortfall(self, file_bytes: int = 0) -> int:
        """How much to delete for a few files of headroom above the reserve.

        The headroom lets queued writes succeed while old files are still being evicted.
        """
        headroom = max(file_bytes, min(_HEADROOM_FILES * file_bytes, self.reserved))
        return self.reserved + headroom - self.free


def space_in(folder: Path) -> Space:
    """A file system that does not report its size is taken to have room."""
    with suppress(OSError):
        total, _used, free = shutil.disk_usage(folder)
        if total:
            return Space(free, min(int(total * _RESERVED_SHARE), _MOST_RESERVED_BYTES))
    return Space(free=sys.maxsize, reserved=0)


def path_of(folder: Path, fingerprint: str, name: str, rank: int) -> Path:
    return folder / f"kv-{fingerprint}" / f"{name}.{rank}.safetensors"


def stored_files(folder: Path) -> list[StoredFile]:
    """Lists the files of all models, the least recently used first. Links are not followed."""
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


def delete_with_empty_folder(path: Path) -> None:
    path.unlink(missing_ok=True)
    with suppress(OSError):
        path.parent.rmdir()


class DirectWriter(io.RawIOBase):
    """Writes a file with O_DIRECT, past the system's page cache, if the file system allows that.

    Filling that cache takes about eight times the processor time, which a CPU would take from the
    model, and evicts more useful files. Direct writes must be aligned in memory and in the file,
    so the data is gathered in one aligned piece.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._piece = memoryview(mmap.mmap(-1, _PIECE_BYTES, flags=mmap.MAP_PRIVATE))
        self._filled = 0
        self._is_direct = False
        with suppress(OSError):
            self._set_direct(True)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        rest = whole
        while rest:
            size = min(len(rest), _PIECE_BYTES - self._filled)
            self._piece[self._filled : self._filled + size] = rest[:size]
            self._filled += size
            rest = rest[size:]
            if self._filled == _PIECE_BYTES:
                self._write_piece()
        return len(whole)

    def flush(self) -> None:
        """Writes what is left. That ends the alignment, so it also turns O_DIRECT off."""
        if self._filled:
            self._set_direct(False)
            self._write_piece()

    def _write_piece(self) -> None:
        rest = self._piece[: self._filled]
        self._filled = 0
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                if not (self._is_direct and error.errno == errno.EINVAL):
                    raise
                self._set_direct(False)  # Some file systems refuse it only now.

    def _set_direct(self, is_direct: bool) -> None:
        fcntl.fcntl(self._descriptor, fcntl.F_SETFL, _DIRECT if is_direct else 0)
        self._is_direct = is_direct


@contextmanager
def creating(path: Path) -> Iterator[DirectWriter]:
    """Creates a file that gets its final name only once it is whole.

    Nothing is synced, since the checksums catch a file that a power cut has damaged.
    """
    for folder in (path.parent.parent, path.parent):  # They may have been deleted meanwhile.
        folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
    if path.parent.is_symlink():  # No scan would find the file again, so it would escape the cap.
        raise OSError(f"{path.parent.name} is a link")
    partial = path.with_suffix(".partial")
    descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE_FILE)
    try:
        try:
            with DirectWriter(descriptor) as file:
                yield file
        finally:
            os.close(descriptor)  # NFS may report a failed write only here.
        partial.rename(path)
    finally:
        partial.unlink(missing_ok=True)


class Lock:
    """The right to change the folder. It is released even by a killed process."""

    def __init__(self, folder: Path, rank: int = 0) -> None:
        self._folder, self._path = folder, folder / f"klpm-{rank}.lock"
        self._lock = FileLock(self._path, mode=_PRIVATE_FILE, thread_local=False)
        self._locked_file: os.stat_result | None = None

    @property
    def is_held(self) -> bool:
        """False once the lock's file is deleted, since anyone can then lock a new one."""
        try:
            return bool(
                self._locked_file and os.path.samestat(self._locked_file, self._path.stat())
            )
        except OSError:
            return False

    def acquire(self) -> None:
        """Makes the folder if need be. Raises StartupError if it is in use or cannot be used."""
        folder = self._folder
        try:
            self.release()
            folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
            self._locked_file = self._path.stat()
        except Timeout:
            raise StartupError(f"the KV cache in {folder} is in use by a running engine") from None
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise StartupError(f"cannot keep a KV cache in {folder}: {reason}") from None

    def release(self) -> None:
        self._locked_file = None
        self._lock.release()


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:
        return []
