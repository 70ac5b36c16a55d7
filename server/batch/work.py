"""The lines of a batch that have no result yet, in a temporary database that sorts them on disk."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from klpm.engine.errors import StartupError
from klpm.server.batch.files import Line, Output, read_lines

_COLUMNS = ", ".join(Line._fields)


class Size(NamedTuple):
    sequences: int
    tokens: int


class Work:
    def __init__(self, path: Path) -> None:
        """Refuses a file that repeats a `custom_id`."""
        self._path, self._database = path, sqlite3.connect("")
        self._execute = execute = self._database.execute
        execute("PRAGMA journal_mode = OFF")
        execute(
            "CREATE TABLE lines (number INTEGER PRIMARY KEY, custom_id UNIQUE, url, body, fault)"
        )
        execute("CREATE TABLE prompts (prompt, number, sequences, tokens)")
        for line in read_lines(path):
            try:
                execute("INSERT INTO lines VALUES (?, ?, ?, ?, ?)", line)
            except sqlite3.IntegrityError:
                earlier = execute("SELECT number FROM lines WHERE custom_id = ?", [line.custom_id])
                where = f"{path}, lines {earlier.fetchone()[0]} and {line.number}"
                raise StartupError(f"{where}: custom_id {line.custom_id!r:.200} repeats") from None
        self.total = len(self)
        if not self.total:
            raise StartupError(f"{path} holds no requests")

    def __len__(self) -> int:
        return int(self._execute("SELECT count(*) FROM lines").fetchone()[0])

    def __iter__(self) -> Iterator[Line]:
        return map(Line._make, self._execute(f"SELECT {_COLUMNS} FROM lines"))

    def leave_out_finished(self, output: Output) -> None:
        for result in output.earlier_results():
            if result.custom_id is None:
                number = result.error.line if result.error else None
                self._execute("DELETE FROM lines WHERE custom_id IS NULL AND number = ?", [number])
            elif not self._execute(
                "DELETE FROM lines WHERE custom_id = ?", [result.custom_id]
            ).rowcount:
                raise StartupError(
                    f"the output has a result for {result.custom_id!r:.200}, which {self._path} "
                    "does not ask for; choose another output file"
                )

    def add_prompt(self, line: Line, prompt: bytes, size: Size) -> None:
        self._execute("INSERT INTO prompts VALUES (?, ?, ?, ?)", (prompt, line.number, *size))

    def by_prompt(self) -> Iterator[tuple[Line, Size]]:
        """Prompts with a common prefix are neighbours, so the cache needs each prefix only once."""
        for number, *size in self._execute(
            "SELECT number, sequences, tokens FROM prompts ORDER BY prompt, number"
        ):
            row = self._execute(f"SELECT {_COLUMNS} FROM lines WHERE number = ?", [number])
            yield Line._make(row.fetchone()), Size._make(size)

    def close(self) -> None:
        self._database.close()
