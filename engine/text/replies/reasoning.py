"""Finds a model's reasoning tags, and reads the reasoning block at the start of a reply."""

from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple

from klpm.engine.text.replies.parts import Part, Text, Thought
from klpm.engine.text.replies.scanner import WHITESPACE, Reading, Scanner, Sink, discard
from klpm.engine.text.replies.tool_parser import Callables, CallReader


class ReasoningTags(NamedTuple):
    opening: str
    closing: str


_THINK = ReasoningTags("<think>", "</think>")
_MISTRAL = ReasoningTags("[THINK]", "[/THINK]")
_GEMMA = ReasoningTags("<|channel>thought", "<channel|>")
HARMONY = ReasoningTags("<|channel|>analysis<|message|>", "<|end|>")
"""Such a model writes its whole reply as harmony.py describes."""
_KNOWN_TAGS = (_THINK, _MISTRAL, _GEMMA, ReasoningTags("<seed:think>", "</seed:think>"))
_TAGS_BY_PARSER = MappingProxyType(
    {
        "qwen3": _THINK,
        "deepseek_r1": _THINK,
        "mistral": _MISTRAL,
        "gemma4": _GEMMA,
        "openai_gptoss": HARMONY,
    }
)


def reasoning_tags(parser: str, chat_template: str | None) -> ReasoningTags | None:
    """`auto` searches the template's source, since many only strip the tags and never write one."""
    if parser != "auto":
        return _TAGS_BY_PARSER[parser]
    if HARMONY.opening in (chat_template or ""):
        return HARMONY
    for tags in _KNOWN_TAGS:
        if any(tag in (chat_template or "") for tag in tags):
            return tags
    return None


@dataclass(frozen=True, kw_only=True)
class Reasoning:
    """How one reply may think."""

    tags: ReasoningTags
    is_open: bool
    """Whether the prompt ends inside the block. If not, the reply may begin with one."""
    shown: Literal["apart", "in_text", "not"]
    written_opening: str = ""
    """The start of the block, if the template wrote it. `in_text` repeats it, to show both tags."""


class ReasoningReader:
    def __init__(
        self,
        reasoning: Reasoning,
        callables: Callables | None,
        scanner: Scanner,
        emit: Callable[[Part], None],
    ) -> None:
        self._callables = callables
        self._reasoning = reasoning
        self._scanner = scanner
        self._emit = emit
        self._held_space: list[str] = []
        self._has_thought = False
        self._takes_calls = False
        self.has_begun = reasoning.is_open
        self.is_over = False
        self.has_called = False
        self.is_cut_off = False
        """Set if the reply ends for another reason than its end token."""

    def read(self) -> Reading[str]:
        """Reads any block at the start. Returns the white space it consumed if there was none."""
        scanner = self._scanner
        reasoning = self._reasoning
        opening, closing = reasoning.tags
        start = reasoning.written_opening
        if not reasoning.is_open:
            scanner.start_recording()
            yield from scanner.skip()
            self.has_begun = yield from scanner.accept(opening)
            start = scanner.stop_recording()
            if not self.has_begun:
                self.is_over = True
                return start
        is_in_text = reasoning.shown == "in_text"
        if is_in_text:
            self._text(start)
        sink = {"apart": self._thought, "in_text": self._text, "not": discard}[reasoning.shown]
        if (yield from self._read_block(sink)) and is_in_text:
            self._text(closing)
        yield from scanner.accept(closing)
        self.is_over = True
        if not is_in_text:
            yield from scanner.skip()
        return ""

    def _read_block(self, sink: Sink) -> Reading[bool]:
        """Reads up to the closing tag. False if the reply ends without one."""
        closing = self._reasoning.tags.closing
        if not (self._callables and self._callables.format.openings):
            return (yield from self._scanner.until(sink, closing))
        block = Scanner()
        reading = self._sift_calls(self._callables, block, sink)

        def feed(text: str) -> None:
            block.add(text)
            next(reading, None)

        is_closed = yield from self._scanner.until(feed, closing)
        self._takes_calls = not (is_closed or self.is_cut_off)
        block.end()
        next(reading, None)
        return is_closed

    def _sift_calls(self, callables: Callables, block: Scanner, sink: Sink) -> Reading[None]:
        """Calls count if the model ends its reply straight after them. Others are only thoughts."""
        while (yield from block.until(sink, *callables.format.openings)):
            parts: list[Part] = []
            block.start_recording()
            are_last = yield from CallReader(callables, block, parts.append).read_final_calls()
            text = block.stop_recording()
            self.has_called = are_last and self._takes_calls
            if not self.has_called:
                sink(text)
                continue
            for part in parts:
                self._emit(part)

    def _text(self, text: str) -> None:
        if text:
            self._emit(Text(text))

    def _thought(self, text: str) -> None:
        """Leaves out the white space at both ends of the block."""
        if not self._has_thought:
            text = text.lstrip(WHITESPACE)
        words = text.rstrip(WHITESPACE)
        if words:
            self._emit(Thought("".join(self._held_space) + words))
            self._held_space.clear()
            self._has_thought = True
        self._held_space.append(text[len(words) :])
