"""Splits a reply's text into parts as it streams: first any reasoning, then text and calls."""

from klpm.engine.text.replies.harmony import HarmonyReader, is_harmony
from klpm.engine.text.replies.parts import Part, Text
from klpm.engine.text.replies.reasoning import Reasoning, ReasoningReader
from klpm.engine.text.replies.scanner import Reading, Scanner
from klpm.engine.text.replies.tool_parser import Callables, CallReader


class ReplyParser:
    def __init__(self, reasoning: Reasoning | None, callables: Callables | None) -> None:
        self._parts: list[Part] = []
        self._scanner = scanner = Scanner()
        emit = self._parts.append
        self._reasoning: ReasoningReader | HarmonyReader | None
        self._calls: CallReader | None = None
        if is_harmony(reasoning, callables):
            self._reasoning = HarmonyReader(reasoning, callables, scanner, emit)
            self._reading = self._reasoning.read()
        else:
            thoughts = ReasoningReader(reasoning, callables, scanner, emit) if reasoning else None
            self._calls = CallReader(callables, scanner, emit) if callables else None
            self._reasoning = thoughts
            self._reading = _read(scanner, thoughts, self._calls, self._parts)
        self._tokens_until_answer = 0

    @property
    def has_called(self) -> bool:
        return any(reader and reader.has_called for reader in (self._reasoning, self._calls))

    @property
    def reasoning_tokens(self) -> int:
        """Those of the tags count too."""
        has_reasoned = self._reasoning is not None and self._reasoning.has_begun
        return self._tokens_until_answer if has_reasoned else 0

    def feed(
        self, text: str, *, tokens: int = 1, is_last: bool = False, is_cut_off: bool = False
    ) -> list[Part]:
        """The parts that are now certain. `text` is that of so many `tokens`.

        A reply is cut off if anything but its end token ends it.
        """
        if self._reasoning and not self._reasoning.is_over:
            self._reasoning.is_cut_off = is_cut_off
            self._tokens_until_answer += tokens
        self._scanner.add(text)
        if is_last:
            self._scanner.end()
        next(self._reading, None)
        parts = self._parts.copy()
        self._parts.clear()
        return parts


def _read(
    scanner: Scanner, reasoning: ReasoningReader | None, calls: CallReader | None, parts: list[Part]
) -> Reading[None]:
    space = ""
    if reasoning:
        space = yield from reasoning.read()
    if calls:
        yield from calls.read(space)
        return
    if space:
        parts.append(Text(space))
    yield from scanner.until(lambda text: parts.append(Text(text)))
