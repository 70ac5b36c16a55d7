"""Lets a parser be written as if it had the whole text, though the text arrives in pieces.

Each method that may need more text is a generator, which pauses until `add` or `end` is called.
No result depends on where the pieces were cut, so neither does that of a parser built on them.
"""

import re
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

T = TypeVar("T")
Reading = Generator[None, None, T]
Sink = Callable[[str], object]

WHITESPACE = " \t\r\n"
_STRUCTURE = re.compile(r'["{}\[\]<]')
_STRING_END = re.compile(r'["\\]')


def discard(text: str) -> None:
    """A sink that drops its text."""


class Scanner:
    def __init__(self) -> None:
        self._text = ""
        self._at = 0
        self._has_ended = False
        self._recordings: list[list[str]] = []

    def add(self, piece: str) -> None:
        self._text = self._text[self._at :] + piece
        self._at = 0

    def end(self) -> None:
        self._has_ended = True

    def start_recording(self) -> None:
        """Recordings can be nested."""
        self._recordings.append([])

    @property
    def recorded(self) -> str:
        """All that was consumed since `start_recording`."""
        return "".join(self._recordings[-1])

    def stop_recording(self) -> str:
        return "".join(self._recordings.pop())

    def peek(self) -> Reading[str]:
        """The next character, or "" at the end."""
        while self._at == len(self._text) and not self._has_ended:
            yield
        return self._text[self._at : self._at + 1]

    def sees(self, literal: str) -> Reading[bool]:
        while self._is_start_of(literal) and not self._has_ended:
            yield
        return self._text.startswith(literal, self._at)

    def first_seen(self, literals: Iterable[str]) -> Reading[str]:
        """The first of `literals` that comes next, or ""."""
        for literal in literals:
            if (yield from self.sees(literal)):
                return literal
        return ""

    def upcoming(self, pattern: re.Pattern[str]) -> Reading[str]:
        """Waits until `pattern` matches what comes next, and consumes nothing. "" at the end."""
        while not (match := pattern.match(self._text, self._at)) and not self._has_ended:
            yield
        return match[0] if match else ""

    def accept(self, literal: str) -> Reading[bool]:
        """Consumes `literal` if it comes next."""
        found = yield from self.sees(literal)
        if found:
            self._take(len(literal))
        return found

    def accept_or_end(self, literal: str) -> Reading[bool]:
        """Also true if the text ends before `literal` is whole."""
        if (yield from self.accept(literal)):
            return True
        if not self._is_start_of(literal):
            return False
        self._take(len(self._text) - self._at)
        return True

    def skip(self, characters: str = WHITESPACE) -> Reading[None]:
        while (character := (yield from self.peek())) and character in characters:
            self._take(1)

    def until(self, sink: Sink, *literals: str) -> Reading[bool]:
        """Consumes the text before the first of `literals`. False if the text ends without one."""
        pattern = re.compile("|".join(map(re.escape, literals))) if literals else None
        while True:
            text = self._text
            match = pattern.search(text, self._at) if pattern else None
            end = match.start() if match else len(text)
            if not match and not self._has_ended:
                for literal in literals:
                    end = min(end, start_of_partial(literal, text, self._at))
            if end > self._at:
                sink(self._take(end - self._at))
            if match or self._has_ended:
                return match is not None
            yield

    def json_value(self, sink: Sink) -> Reading[bool]:
        """Consumes a string, object or array by its quotes and brackets, and checks nothing else.

        False if the text ends first, or a tag begins outside a string.
        """
        depth = 0
        in_string = False
        while (yield from self.peek()):
            match = (_STRING_END if in_string else _STRUCTURE).search(self._text, self._at)
            end = match.start() if match else len(self._text)
            if end > self._at:
                sink(self._take(end - self._at))
            if not match:
                continue
            if match[0] == "<":
                return False
            sink(self._take(1))
            if match[0] == "\\":
                if (yield from self.peek()):
                    sink(self._take(1))
            elif match[0] == '"':
                in_string = not in_string
            else:
                depth += 1 if match[0] in "{[" else -1
            if depth == 0 and not in_string:
                return True
        return False

    def _is_start_of(self, literal: str) -> bool:
        """Whether the unread text is shorter than `literal`, and could grow into it."""
        is_shorter = len(self._text) - self._at < len(literal)
        return is_shorter and literal.startswith(self._text[self._at :])

    def _take(self, count: int) -> str:
        taken = self._text[self._at : self._at + count]
        self._at += count
        for recording in self._recordings:
            recording.append(taken)
        return taken


def start_of_partial(literal: str, text: str, start: int = 0) -> int:
    """The first position from `start` on from which the rest of `text` could become `literal`."""
    at = text.find(literal[0], max(start, len(text) - len(literal)))
    while at >= 0 and not literal.startswith(text[at:]):
        at = text.find(literal[0], at + 1)
    return at if at >= 0 else len(text)
