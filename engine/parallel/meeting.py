"""The rendezvous of torchrun's ranks, at which they wait for each other before forming a group.

A download can take hours on one node and no time on another, whereas forming a group times out.
So ranks first report to torchrun's store, and wait there for as long as the others are alive.
"""

import ipaddress
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import Event, Thread

import psutil
import torch
import torch.distributed as dist
from msgspec import Struct, json

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.parallel.group import TIMEOUT_VARIABLE, timeout_seconds

logger = logging.getLogger("klpm")

_INTERFACE_VARIABLE = "GLOO_SOCKET_IFNAME"
_POLL_SECONDS = 0.1
_QUIET_SECONDS = 10
"""A wait that is shorter than this is not logged."""


class _Report(Struct):
    error: str | None = None
    device_type: str = ""
    address: str | None = None
    """This node's own address on its route to the master."""


class Meeting:
    def __init__(self, place: Place) -> None:
        self._place = place
        self._timeout = timeout_seconds()
        with _store_errors_reported():
            meeting = dist.rendezvous("env://", timeout=timedelta(seconds=self._timeout))
            self.store, _rank, _size = next(meeting)

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Keeps the other ranks waiting while the body runs, and sends them its `StartupError`."""
        done = Event()

        def beat() -> None:
            with suppress(dist.DistError):  # `wait` reports a lost store.
                while not done.wait(_POLL_SECONDS):
                    self.store.add(_pulse_key(self._place.rank), 1)

        heart = Thread(target=beat, daemon=True)
        heart.start()
        try:
            yield
        except StartupError as error:
            with suppress(dist.DistError):
                self._publish(_Report(error=str(error).encode(errors="replace").decode()))
            raise
        finally:
            done.set()
            heart.join()

    def wait(self, device: torch.device) -> None:
        """Returns when all ranks are ready, with Gloo's network interface chosen."""
        spans_nodes = self._place.local_size < self._place.size
        address = _own_address_towards(os.environ["MASTER_ADDR"]) if spans_nodes else None
        with _store_errors_reported():
            self._publish(_Report(device_type=device.type, address=address))
            reports = self._collect()
        for rank, report in sorted(reports.items()):
            if report.device_type != device.type:
                raise StartupError(
                    f"rank {self._place.rank} runs on {device.type} and rank {rank} on "
                    f"{report.device_type}; run `klpm doctor` on the node that uses no GPU"
                )
        if address and _INTERFACE_VARIABLE not in os.environ:
            addresses = [report.address for report in reports.values() if report.address]
            if interface := gloo_interface(address, addresses):
                os.environ[_INTERFACE_VARIABLE] = interface
                logger.info("Rank %d reaches the others over %s", self._place.rank, interface)

    def _publish(self, report: _Report) -> None:
        self.store.set(_report_key(self._place.rank), json.encode(report).decode())

    def _collect(self) -> dict[int, _Report]:
        reports: dict[int, _Report] = {}
        missing = list(range(self._place.size))
        began, has_logged = time.monotonic(), False
        pulses, last_heard = dict.fromkeys(missing, 0), dict.fromkeys(missing, began)
        while True:
            now = time.monotonic()
            for rank in missing:
                if self.store.check([_report_key(rank)]):
                    reports[rank] = json.decode(self.store.get(_report_key(rank)), type=_Report)
                    if reports[rank].error:
                        raise StartupError(f"rank {rank}: {reports[rank].error}")
                elif (pulse := self.store.add(_pulse_key(rank), 0)) != pulses[rank]:
                    pulses[rank], last_heard[rank] = pulse, now
                # Rank 0 downloads in the HTTP process, which has no torch and so no pulse. If it
                # fails, its torchrun ends and takes the store along.
                elif rank > 0 and now - last_heard[rank] > self._timeout:
                    raise StartupError(
                        f"rank {rank} gave no sign of life for {self._timeout:g} s "
                        f"({TIMEOUT_VARIABLE}) during start-up; see its node's log"
                    )
            missing = [rank for rank in missing if rank not in reports]
            if not missing:
                return reports
            if not has_logged and now - began > _QUIET_SECONDS:
                logger.info("Waiting for ranks %s, which may be downloading the model", missing)
                has_logged = True
            time.sleep(_POLL_SECONDS)


def gloo_interface(own_address: str, all_addresses: list[str]) -> str | None:
    """Returns the network interface that leads to the other nodes.

    By default Gloo listens where the host name resolves, which is often a loopback address. The
    master's route to itself may be loopback too, and then its route to another node is used.
    """
    address: str | None = own_address
    outside = [other for other in all_addresses if not ipaddress.ip_address(other).is_loopback]
    if outside and own_address not in outside:
        address = _own_address_towards(outside[0])
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address == address for entry in entries):
            return name
    return None


def _own_address_towards(host: str) -> str | None:
    """This node's address on its route to `host`. Connecting a datagram socket sends nothing."""
    with suppress(OSError):
        routes = socket.getaddrinfo(host, os.environ["MASTER_PORT"], type=socket.SOCK_DGRAM)
        for family, kind, _protocol, _name, target in routes:
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)
                return probe.getsockname()[0]
    return None


@contextmanager
def _store_errors_reported() -> Iterator[None]:
    try:
        yield
    except dist.DistError as error:
        master = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        reason = str(error).partition("\n")[0]
        raise StartupError(f"no contact with torchrun at {master}; see its log: {reason}") from None


def _report_key(rank: int) -> str:
    return f"klpm/report/{rank}"


def _pulse_key(rank: int) -> str:
    return f"klpm/pulse/{rank}"
