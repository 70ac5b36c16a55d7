"""The parser and the grammar for harmony, the format of gpt-oss.

A reply is a run of messages, each with a header, MESSAGE and a body. The header names a channel:
`analysis` for reasoning, `final` for the answer, or `commentary`. A call also names its function.
"""

import re
from collections.abc import Callable, Collection

from klpm.engine.text.replies.grammars import ANY_TEXT, ReplyGrammar
from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Part, Text, Thought
from klpm.engine.text.replies.reasoning import HARMONY, Reasoning
from klpm.engine.text.replies.scanner import Reading, Scanner, Sink, discard
from klpm.engine.text.replies.schemas import with_declared_keys_only
from klpm.engine.text.replies.spelling import THROUGH_FIRST_COLON, Spelling, is_compact
from klpm.engine.text.replies.tool_calls import FORMATS, json_object
from klpm.engine.text.replies.tool_parser import Callables

MESSAGE, _CHANNEL, _CONSTRAIN = "<|message|>", "<|channel|>", "<|constrain|>"
_END, _START = HARMONY.closing, "<|start|>assistant"
MARKS = (MESSAGE, _CHANNEL, _CONSTRAIN, _END, _START)
_BODY_ENDS = (_END, _START, "<|call|>", "<|return|>")
_RECIPIENT = re.compile(r"to=(?!assistant)([^\s<]+)")


def is_harmony(reasoning: Reasoning | None, callables: Callables | None) -> bool:
    if reasoning:
        return reasoning.tags == HARMONY
    return callables is not None and callables.format == FORMATS["openai"]


class HarmonyReader:
    """Emits what is neither reasoning nor a call of a known function as text."""

    def __init__(
        self,
        reasoning: Reasoning | None,
        callables: Callables | None,
        scanner: Scanner,
        emit: Callable[[Part], None],
    ) -> None:
        self._callables, self._scanner, self._emit = callables, scanner, emit
        self.has_begun = reasoning is not None and reasoning.is_open
        self.is_over = self.has_called = self.is_cut_off = False
        """As in `ReasoningReader`."""

    def read(self) -> Reading[None]:
        scanner = self._scanner
        if self.has_begun:
            yield from self._body(self._thought)
        while (yield from scanner.peek()):
            header = ""
            if (yield from scanner.first_seen((_CHANNEL, " to="))):
                scanner.start_recording()
                yield from scanner.until(discard, MESSAGE)
                has_body = yield from scanner.accept(MESSAGE)
                header = scanner.stop_recording()
                if not has_body:
                    return
            yield from self._message(header)

    def _message(self, header: str) -> Reading[None]:
        recipient = _RECIPIENT.search(header)
        if not recipient and f"{_CHANNEL}analysis" in header:
            self.has_begun = True
            return (yield from self._body(self._thought))
        self.is_over = True
        name = recipient[1].removeprefix("functions.") if recipient else None
        if name and self._callables and name in self._callables.functions:
            return (yield from self._body(discard) if self.has_called else self._call(name, header))
        if recipient:
            self._text(header)
        yield from self._body(self._text)

    def _call(self, name: str, header: str) -> Reading[None]:
        start = yield from self._scanner.upcoming(THROUGH_FIRST_COLON)
        spelling = Spelling(index=0, before=header, is_compact=is_compact(start))
        self._emit(CallStart(name, spelling.packed(name, FORMATS["openai"])))
        pieces: list[str] = []

        def add(piece: str) -> None:
            pieces.append(piece)
            self._emit(CallArguments(piece))

        yield from self._body(add)
        self.has_called = json_object("".join(pieces)) is not None
        self._emit(CallEnd(broken_text=None if self.has_called else header + "".join(pieces)))

    def _body(self, sink: Sink) -> Reading[None]:
        """Reads up to the next header."""
        yield from self._scanner.until(sink, *_BODY_ENDS)
        while end := (yield from self._scanner.first_seen(_BODY_ENDS)):
            yield from self._scanner.accept(end)

    def _thought(self, text: str) -> None:
        self._emit(Thought(text))

    def _text(self, text: str) -> None:
        self._emit(Text(text))


class HarmonyGrammar(ReplyGrammar):
    """Without `reasoning`, the prompt ends inside an answer."""

    def allow_answer(self, rule: str) -> None:
        header = ""
        if self._reasoning:
            kind = self._tag(f" {_CONSTRAIN}json")
            header = f"{self._tag(_CHANNEL + 'final')} ({kind})? {self._tag(MESSAGE)}"
        self._alternatives.append(f"{header} {self._define('answer', rule)}")

    def allow_calls(self, callables: Callables, strict: Collection[str], amid_text: bool) -> None:
        tag, calls = self._tag, []
        channel = tag(f"{_CHANNEL}commentary")
        kind = self._define("kind", f'(" " {tag(_CONSTRAIN)}? "json")? {tag(MESSAGE)}')
        for name, schema in callables.functions.items():
            is_free = amid_text and name not in strict
            own = {} if is_free else with_declared_keys_only(schema)
            arguments = self._json({"type": "object", **own}, name in strict)
            recipient = tag(f" to=functions.{name}")
            calls.append(f"({channel} {recipient} | {recipient} {channel}) {kind} {arguments}")
        call = self._define("call", " | ".join(calls))
        if not self._reasoning:
            call = f"{tag(_END + _START)} {call}"
        elif amid_text:
            call = f"({channel} {tag(MESSAGE)} {self._rest_of_message()})? {call}"
        self._alternatives.append(call)
        if amid_text:
            self.allow_answer(ANY_TEXT)

    def _thought(self, reasoning: Reasoning) -> str:
        rest = self._rest_of_message()
        return rest if reasoning.is_open else f"({self._tag(HARMONY.opening)} {rest})?"

    def _rest_of_message(self) -> str:
        return f"{self._text_through(_END)} {self._tag(_START)}"
