"""Carries out one rank's disk orders in two threads, so that no read waits behind a write.

Every rank gets the same orders in the same sequence, and after each the ranks agree on whether it
succeeded. A failed order causes a cache miss, and never fails a request.

The folder is changed only under its lock. Deleting the folder deletes the lock too, so it is
checked before every change. If another engine has taken it, this one only reads until it is free.
"""

import errno
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread
from typing import NamedTuple, TypeVar

from klpm.engine.machine import Place
from klpm.engine.tiers.disk import folder
from klpm.engine.tiers.disk.index import EVICTED_PER_WRITTEN_BYTE
from klpm.engine.tiers.disk.page_file import DamagedError, HostMemory, PageFiles
from klpm.engine.tiers.speed import Speed
from klpm.engine.tiers.transfers import Delete, DiskOrder, Outcome, Read, Sweep, Write

logger = logging.getLogger("klpm")

_ASSUMED_BYTES_PER_SECOND = 500e6
_LEAST_PATIENCE_SECONDS = 1
_PATIENCE = 3
"""A read that takes this many times its expected time makes the disk count as stalled."""
_JOIN_SECONDS = 2

_Change = Write | Delete | Sweep
_Order = TypeVar("_Order", bound=DiskOrder)
Agreement = Callable[[bool], bool]
"""Takes a condition, and returns whether it holds on every rank."""


class _Job(NamedTuple):
    order: DiskOrder
    wait_for_copies: Callable[[], object]
    """Returns once the device has finished its copies to and from the order's host pages."""


class Disk:
    def __init__(
        self,
        *,
        root: Path,
        capacity: int,
        files: PageFiles,
        memory: HostMemory,
        place: Place,
        new_agreement: Callable[[], Agreement],
    ) -> None:
        """`capacity` is in bytes, for all ranks of this machine. Its first rank holds the lock."""
        self.files = files
        self.own_capacity = capacity // place.local_size
        self._root, self._capacity, self._memory, self._place = root, capacity, memory, place
        self._agreements = new_agreement(), new_agreement()
        self._lock = folder.Lock(root, place.rank) if place.local_rank == 0 else None
        self._own_names: set[str] = set()
        """The files that rank 0's index has."""
        self._foreign: deque[folder.StoredFile] = deque()
        """The rest, such as other models', the oldest first. Only the lock's holder lists them."""
        self._foreign_bytes = 0
        self._undeleted: list[Path] = []
        """Each `Delete` tries these again."""
        self._ran_out_of_space = False
        """Whether the last write failed for that reason."""
        self._speed = Speed(_ASSUMED_BYTES_PER_SECOND)
        self._stalled_from = math.inf
        self._reported: set[str] = set()
        self._reads: SimpleQueue[_Job | None] = SimpleQueue()
        self._changes: SimpleQueue[_Job | None] = SimpleQueue()
        self._outcomes: deque[Outcome] = deque()
        self._has_outcome = Event()
        self._unanswered = 0
        self._is_closing = False
        self._threads: list[Thread] = []

    def start(self) -> None:
        """Raises StartupError if the folder cannot be used."""
        if self._lock:
            self._lock.acquire()
        for jobs, agree in zip((self._reads, self._changes), self._agreements, strict=True):
            self._threads.append(Thread(target=self._serve, args=(jobs, agree), daemon=True))
            self._threads[-1].start()

    def scan(self) -> dict[str, list[bytes]]:
        """Returns the page hashes in this rank's intact files, the least recently used first."""
        found = {}
        for file in filter(self._is_own, folder.stored_files(self._root)):
            if file.is_whole:
                try:
                    found[file.name] = self.files.page_hashes_in(file.path)
                except (OSError, DamagedError) as error:
                    self._report("read", error)
        return found

    def submit(self, order: DiskOrder, wait_for_copies: Callable[[], object]) -> None:
        jobs = self._reads if isinstance(order, Read) else self._changes
        self._unanswered += 1
        jobs.put(_Job(order, wait_for_copies))

    def take_outcomes(self, timeout: float = 0) -> list[Outcome]:
        """Returns the new outcomes, waiting up to `timeout` for one. Only rank 0 gets any."""
        if timeout and not self._outcomes:
            self._has_outcome.wait(timeout)
            self._has_outcome.clear()
        outcomes = [self._outcomes.popleft() for _ in range(len(self._outcomes))]
        self._unanswered -= len(outcomes)
        return outcomes

    @property
    def is_busy(self) -> bool:
        """On rank 0: whether some order's outcome has not been taken."""
        return self._unanswered > 0

    def settle(self, timeout: float) -> bool:
        """Waits for all orders and discards their outcomes. False if some are still under way."""
        deadline = time.monotonic() + timeout
        while self.is_busy and (left := deadline - time.monotonic()) > 0:
            self.take_outcomes(left)
        return not self.is_busy

    def seconds_per_page(self) -> float:
        if time.monotonic() > self._stalled_from:
            self._report("read", TimeoutError("the disk does not answer in time"))
            return math.inf
        return self._speed.seconds_for(self.files.page_bytes)

    def close(self) -> None:
        """Stops the threads and releases the lock. Orders that have not begun are dropped."""
        self._is_closing = True
        self._reads.put(None)
        self._changes.put(None)
        for thread in self._threads:
            thread.join(_JOIN_SECONDS)
        if self._lock:
            self._lock.release()

    def _serve(self, jobs: SimpleQueue[_Job | None], agree: Agreement) -> None:
        while job := jobs.get():
            job.wait_for_copies()
            if isinstance(job.order, Read):
                outcome = self._serve_read(job.order, agree)
            else:
                outcome = self._serve_change(job.order, agree)
            if self._place.rank == 0:
                self._outcomes.append(outcome)
                self._has_outcome.set()

    def _serve_read(self, order: Read, agree: Agreement) -> Outcome:
        size = len(order.host_pages) * self.files.page_bytes
        patience = max(_LEAST_PATIENCE_SECONDS, _PATIENCE * self._speed.seconds_for(size))
        began = time.monotonic()
        self._stalled_from = began + patience
        succeeded = agree(self._attempt("read", self._read, order))
        seconds = time.monotonic() - began
        if succeeded:  # A missing file fails at once, which says nothing of the speed.
            self._speed.observe(size, seconds)
        self._stalled_from = math.inf
        return Outcome(order, succeeded, seconds)

    def _serve_change(self, order: _Change, agree: Agreement) -> Outcome:
        began = time.monotonic()
        # No rank begins until the first rank of every machine is known to hold its lock.
        succeeded, is_full = agree(self._attempt("changed", self._prepare, order)), False
        if succeeded:
            action = "written" if isinstance(order, Write) else "deleted"
            succeeded = agree(self._attempt(action, self._change, order))
            is_full = isinstance(order, Write) and self._is_full_after(order, agree)
        return Outcome(order, succeeded, time.monotonic() - began, is_full)

    def _is_full_after(self, order: Write, agree: Agreement) -> bool:
        """Whether the index must evict to make room. While foreign files are left, those go."""
        size = self._bytes_of(order)
        if agree(not self._should_make_room(size)):
            return False
        has_foreign = bool(self._foreign)
        self._delete_foreign(EVICTED_PER_WRITTEN_BYTE * size)
        self._warn(f"{self._root} is short of space, so the KV cache there stays below its cap.")
        return agree(not has_foreign)

    def _should_make_room(self, file_bytes: int) -> bool:
        """Whether space is short, and deleting files could end that. If not, they are kept."""
        space = folder.space_in(self._root)
        if not self._ran_out_of_space and space.shortfall(file_bytes) <= 0:
            return False
        stored = sum(file.size for file in folder.stored_files(self._root))
        return space.free + stored > space.reserved

    def _attempt(self, action: str, work: Callable[[_Order], None], order: _Order) -> bool:
        if self._is_closing:
            return False
        try:
            work(order)
        except Exception as error:  # If the thread ended, requests would wait for it in vain.
            self._report(action, error)
            return False
        return True

    def _read(self, order: Read) -> None:
        path = self._path(order.file)
        self.files.read(path, order.rows, order.hashes, self._memory, order.host_pages)
        with suppress(OSError):
            os.utime(path)  # So that the order of use outlasts a restart.

    def _prepare(self, order: _Change) -> None:
        """Takes the lock again if it was lost. Deletes foreign files if a write needs the room."""
        match order:
            case Write():
                self._own_names.add(order.file)
            case Delete():
                self._own_names.difference_update(order.files)
            case Sweep():
                self._own_names = set(order.kept)
        if self._lock and not self._lock.is_held:
            self._lock.acquire()
            # Another engine may have left files meanwhile, and they count against the cap.
            files = folder.stored_files(self._root)
            self._set_foreign([file for file in files if file.name not in self._own_names])
        if isinstance(order, Write):
            size = self._bytes_of(order)
            self._delete_foreign(folder.space_in(self._root).shortfall(size) + size)

    def _change(self, order: _Change) -> None:
        match order:
            case Write():
                self._write(order)
            case Delete():
                self._delete(order)
            case Sweep():
                self._sweep(order)

    def _write(self, order: Write) -> None:
        self._ran_out_of_space = False
        try:
            space = folder.space_in(self._root)
            if space.free - self._bytes_of(order) < space.reserved:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            with folder.creating(self._path(order.file)) as file:
                self.files.write(file, order.hashes, self._memory, order.host_pages)
        except OSError as error:
            self._ran_out_of_space = error.errno in (errno.ENOSPC, errno.EDQUOT)
            raise

    def _delete(self, order: Delete) -> None:
        paths = [*self._undeleted, *map(self._path, order.files)]
        self._undeleted = [
            path for path in paths if not self._unlink(path) and os.path.exists(path)
        ]
        over_cap = order.own_bytes * self._place.local_size + self._foreign_bytes - self._capacity
        self._delete_foreign(max(over_cap, folder.space_in(self._root).shortfall()))

    def _sweep(self, order: Sweep) -> None:
        foreign = []
        for file in folder.stored_files(self._root):
            if self._is_own(file) and not (file.is_whole and file.name in self._own_names):
                self._unlink(file.path)
            elif file.fingerprint != self.files.fingerprint and self._lock:
                if order.other_models_too or not file.is_whole:
                    self._unlink(file.path)
                else:
                    foreign.append(file)
        self._set_foreign(foreign)

    def _delete_foreign(self, size: int) -> None:
        """Deletes the oldest foreign files until `size` bytes are freed, or none is left."""
        while size > 0 and self._foreign:
            file = self._foreign.popleft()
            self._foreign_bytes -= file.size
            if self._unlink(file.path):
                size -= file.size

    def _unlink(self, path: Path) -> bool:
        """Returns whether the file is gone. One that cannot be deleted must not stop the rest."""
        try:
            folder.delete_with_empty_folder(path)
        except OSError as error:
            self._report("deleted", error)
            return False
        return True

    def _bytes_of(self, order: Write) -> int:
        """What the order writes on this machine, over all its ranks."""
        return self.files.file_bytes(len(order.host_pages)) * self._place.local_size

    def _set_foreign(self, files: list[folder.StoredFile]) -> None:
        self._foreign = deque(files)
        self._foreign_bytes = sum(file.size for file in files)

    def _is_own(self, file: folder.StoredFile) -> bool:
        return (file.fingerprint, file.rank) == (self.files.fingerprint, self._place.rank)

    def _path(self, name: str) -> Path:
        return folder.path_of(self._root, self.files.fingerprint, name, self._place.rank)

    def _report(self, action: str, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or str(error)
        self._warn(
            f"A KV cache file in {self._root} cannot be {action}: {cause}. "
            "Such pages are computed again when they are needed."
        )

    def _warn(self, message: str) -> None:
        """Logs each message once, since a full disk or a lost folder fails every file alike."""
        if message not in self._reported:
            self._reported.add(message)
            logger.warning("%s", message)
