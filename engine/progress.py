"""The progress bar of `LLM` and of a batch."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def progress_bar(*, visible: bool = True) -> Progress:
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        disable=not visible,
    )
