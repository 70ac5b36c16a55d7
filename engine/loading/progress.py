"""Shows how far a slow load has come."""

import logging
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

logger = logging.getLogger("klpm")

_QUIET_SECONDS = 5
_SECONDS_BETWEEN_LINES = 15


def layers_with_progress(
    count: int, *, shown: bool, clock: Callable[[], float] = time.monotonic
) -> Iterator[int]:
    """Counts like `range`. Once that has taken a while, a terminal gets a bar, and a log lines."""
    if not shown:
        yield from range(count)
        return
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("Loading layers", total=count)
    due = clock() + _QUIET_SECONDS
    try:
        for loaded in range(count):
            bar.update(task, completed=loaded)
            now = clock()
            if now >= due and on_terminal:
                bar.start()
                bar.refresh()
            elif now >= due:
                logger.info("Loaded %d of %d layers", loaded, count)
                due = now + _SECONDS_BETWEEN_LINES
            yield loaded
    finally:
        if bar.live.is_started:
            bar.stop()
