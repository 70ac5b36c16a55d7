"""Tables, JSON files and plots, alike for all subcommands."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.markup import escape
from rich.table import Table

from klpm.engine.errors import StartupError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table, so that it can be pasted."""
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(escape(str(cell)) for cell in row))
    console = Console(width=200)
    with console.capture() as captured:  # rich would handle a closed pipe in its own way.
        console.print(table)
    print(title)
    print(captured.get(), end="")


def print_records(title: str, records: Sequence[Mapping[str, object]]) -> None:
    """Prints a table with a row for each record. All records have the same keys."""
    header = list(records[0]) if records else []
    print_table(title, header, [list(record.values()) for record in records])


def write_json(path: Path, value: object) -> None:
    with _writing(path):
        path.expanduser().write_text(json.dumps(value, indent=2) + "\n")


@contextmanager
def new_figure(path: Path, title: str, columns: int, width: float = 3.6) -> Iterator[list["Axes"]]:
    """Yields panels that stand side by side, then adds one legend and saves the figure."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns + 1.5, 4), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    yield panels
    for panel in panels:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
    figure.suptitle(title, fontsize=10)
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside right center")
    with _writing(path):
        figure.savefig(path.expanduser(), dpi=90)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise StartupError(f"cannot write {path}: {error}") from None
