"""Finds a model's reasoning tags, and reads the reasoning block at the start of a reply."""

from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple

from klpm.engine.text.replies.parts import Part, Text, Thought
from klpm.engine.text.replies.scanner import WHITESPACE, Reading, Scanner, discard


class ReasoningTags(NamedTuple):
    opening: str
    closing: str


_THINK = ReasoningTags("<think>", "</think>")
_MISTRAL = ReasoningTags("[THINK]", "[/THINK]")
_KNOWN_TAGS = (_THINK, _MISTRAL, ReasoningTags("<seed:think>", "</seed:think>"))
_TAGS_BY_PARSER = MappingProxyType({"qwen3": _THINK, "deepseek_r1": _THINK, "mistral": _MISTRAL})


def reasoning_tags(parser: str, chat_template: str | None) -> ReasoningTags | None:
    """`auto` searches the template's source, since many only strip the tags and never write one."""
    if parser != "auto":
        return _TAGS_BY_PARSER[parser]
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
    def __init__(self, reasoning: Reasoning, scanner: Scanner, emit: Callable[[Part], None]):
        self._reasoning = reasoning
        self._scanner = scanner
        self._emit = emit
        self._held_space: list[str] = []
        self._has_thought = False
        self.has_begun = reasoning.is_open
        self.is_over = False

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
        if reasoning.shown == "in_text":
            self._text(start)
            if (yield from scanner.until(self._text, closing)):
                self._text(closing)
        else:
            sink = self._thought if reasoning.shown == "apart" else discard
            yield from scanner.until(sink, closing)
        yield from scanner.accept(closing)
        self.is_over = True
        if reasoning.shown != "in_text":
            yield from scanner.skip()
        return ""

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
