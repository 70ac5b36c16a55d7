"""What `klpm serve` does on torchrun's ranks other than 0: no HTTP, only the model."""

import os
import signal
import time
from dataclasses import replace
from threading import Thread

from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions


def follow(model: str | None, options: EngineOptions, place: Place, drain_timeout: float) -> None:
    _outlast_signals(drain_timeout + 2)
    from klpm.engine.loading.sources.source import resolve_for_engine
    from klpm.engine.parallel.meeting import Meeting
    from klpm.engine.parallel.worker import run_worker
    from klpm.engine.runner.devices import choose_device

    meeting = Meeting(place)
    with meeting.preparing():
        device = choose_device(options.device, place)
        source = resolve_for_engine(model, options)
    meeting.wait(device)
    # The device is settled, so `auto` need not explain its choice a second time.
    settled = replace(options, device="cpu") if device.type == "cpu" else options
    run_worker(source.path, settled, place, meeting.store)


def _outlast_signals(seconds: float) -> None:
    """torchrun signals all ranks at once, and rank 0 needs the others while it drains.

    A Python handler would not run while the main thread waits in a collective, so a thread reads
    the signal from a pipe.
    """
    signalled, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)

    def exit_later() -> None:
        (number,) = os.read(signalled, 1)
        time.sleep(seconds)
        os._exit(128 + number)

    Thread(target=exit_later, daemon=True).start()
