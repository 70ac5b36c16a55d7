"""Finds the tool calls in a reply as it streams, and passes their arguments on as they come."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Part, Text
from klpm.engine.text.replies.scanner import WHITESPACE, Reading, Scanner, discard
from klpm.engine.text.replies.schemas import properties_of, type_of, types_of
from klpm.engine.text.replies.spelling import THROUGH_FIRST_COLON, Spelling, is_compact
from klpm.engine.text.replies.tool_calls import QUOTE, Schema, ToolFormat, json_object, json_value

_BETWEEN_CALLS = WHITESPACE + ";,"
_DEEPEST = 64
_PARAMETER_ENDS = ("\n</parameter>", "</parameter>")
_PYTHON_WORDS = MappingProxyType({"True": "true", "False": "false", "None": "null"})
"""Templates print a past argument as Python does, and so models write these."""


@dataclass(frozen=True, kw_only=True)
class Callables:
    """The calls that one reply may make."""

    format: ToolFormat
    functions: Mapping[str, Schema]
    """By name, the schema of the arguments."""
    several: bool = True
    """If not, calls after the first are dropped."""


class CallReader:
    """Emits calls of known functions. All else is emitted as text, so that nothing is lost."""

    def __init__(self, callables: Callables, scanner: Scanner, emit: Callable[[Part], None]):
        self._format = callables.format
        self._functions = callables.functions
        self._keeps_several = callables.several and callables.format.is_parallel
        self._scanner = scanner
        self._emit = emit
        self._is_dropping = False
        self._arguments: list[str] | None = None
        """The pieces of the current call's arguments. None outside a call."""
        self._held: tuple[str, str] | None = None
        """The name and arguments of a call that starts only once it is whole."""
        self._gap = ""
        """The white space or separator since the last word or call."""
        self._calls_started = 0
        self.has_called = False

    def read(self, space: str) -> Reading[None]:
        """Reads to the end of the reply. `space` is the white space that came just before."""
        scanner = self._scanner
        openings = self._format.openings
        scanner.start_recording()
        yield from scanner.skip()
        space += scanner.stop_recording()
        if not openings:
            self._gap = space
            yield from self._untagged_calls(space)
            yield from scanner.until(self._text)
            return
        if (yield from scanner.first_seen(openings)):
            self._gap = space
        else:
            self._text(space)
            space = ""
        while (yield from scanner.until(self._text, *openings)):
            yield from self._tagged_calls(space)
            space = ""

    def read_final_calls(self) -> Reading[bool]:
        """Reads calls that follow each other. True if all are good, and nothing else follows."""
        while (yield from self._scanner.first_seen(self._format.openings)):
            if not (yield from self._tagged_calls("")):
                return False
            yield from self._scanner.skip()
        return not (yield from self._scanner.peek())

    def _untagged_calls(self, space: str) -> Reading[None]:
        while True:
            self._scanner.start_recording()
            is_whole = yield from self._object()
            if not (yield from self._end_call(is_whole, space)):
                return
            space = ""

    def _tagged_calls(self, space: str) -> Reading[bool]:
        scanner, format = self._scanner, self._format
        scanner.start_recording()
        opening = yield from scanner.first_seen(format.openings)
        has_tags = opening != format.pieces[0].strip()
        if has_tags:
            yield from scanner.accept(opening)
        yield from scanner.skip()
        if format.is_list:
            yield from scanner.accept("[")
            yield from scanner.skip()
        is_whole = yield from (self._object() if format.is_object else self._named())
        if is_whole and format.closing:
            yield from scanner.skip()
            is_whole = (yield from scanner.accept_or_end(format.closing)) or not has_tags
        is_call = yield from self._end_call(is_whole, space)
        while is_call and format.is_list and not (yield from scanner.accept("]")):
            scanner.start_recording()
            is_whole = yield from self._object()
            is_call = yield from self._end_call(is_whole, "")
        return is_call

    def _end_call(self, is_whole: bool, space: str) -> Reading[bool]:
        """Ends the recording of what looked like a call. True if it was a good one."""
        scanner = self._scanner
        held, self._held = self._held, None
        if held and is_whole:
            self._start_whole(*held)
        arguments, self._arguments = self._arguments, None
        if is_whole and arguments and json_object("".join(arguments)) is not None:
            self._emit_of_call(CallEnd())
            self.has_called = True
            self._is_dropping = not self._keeps_several
            scanner.stop_recording()
            scanner.start_recording()
            yield from scanner.skip(_BETWEEN_CALLS)
            self._gap = scanner.stop_recording()
            return True
        if arguments is None or self._is_dropping:
            self._text(space + scanner.stop_recording())
            return False
        if not is_whole:  # Keeps the rest of the broken call out of the text.
            tags = [tag for tag in (self._format.opening, self._format.closing) if tag]
            yield from scanner.until(discard, *tags)
            yield from scanner.accept(self._format.closing)
        self._emit(CallEnd(broken_text=space + scanner.stop_recording()))
        self._gap = ""
        return False

    def _object(self) -> Reading[bool]:
        """Reads a call as a JSON object. Its arguments are held if the name or an id may follow."""
        scanner = self._scanner
        name = None
        held_arguments: list[str] = []
        if not (yield from scanner.accept("{")):
            return False
        while True:
            key = yield from self._string()
            yield from scanner.skip()
            if key is None or not (yield from scanner.accept(":")):
                return False
            yield from scanner.skip()
            if key == "name":
                if name is not None:
                    return False
                name = yield from self._string()
                if name not in self._functions:
                    return False
            elif key in ("arguments", "parameters"):
                if self._arguments or held_arguments or not (yield from scanner.sees("{")):
                    return False
                if name is None or self._format.id_mark:
                    is_whole = yield from scanner.json_value(held_arguments.append)
                else:
                    is_whole = yield from self._json_arguments(name)
                if not is_whole:
                    return False
            elif (yield from scanner.peek()) in ('"', "{", "["):
                yield from scanner.json_value(discard)
            else:
                yield from scanner.until(discard, ",", "}", "<")
            yield from scanner.skip()
            if not (yield from scanner.accept(",")):
                break
        if name is None or not (yield from scanner.accept("}")):
            return False
        # Without tags, an object that has a name and no arguments is likely an answer.
        if self._arguments is None and (held_arguments or self._format.opening):
            self._held = name, "".join(held_arguments)
        return True

    def _string(self) -> Reading[str | None]:
        yield from self._scanner.skip()
        if not (yield from self._scanner.sees('"')):
            return None
        pieces: list[str] = []
        yield from self._scanner.json_value(pieces.append)
        try:
            return str(json_value("".join(pieces)))
        except ValueError:
            return None

    def _word_before(self, *ends: str) -> Reading[str]:
        pieces: list[str] = []
        yield from self._scanner.until(pieces.append, *ends)
        return "".join(pieces).strip()

    def _named(self) -> Reading[bool]:
        """Reads a body that is no JSON object, piece by piece."""
        scanner, format = self._scanner, self._format
        head, middle, tail = (piece.strip() for piece in format.pieces)
        if not (yield from scanner.accept(head)):
            return False
        name = yield from self._word_before(*"<>[{")
        if format.id_mark and (yield from scanner.accept(format.id_mark)):
            yield from scanner.until(discard, *"[{")
        has_middle = yield from scanner.accept(middle)
        yield from scanner.skip()
        if name not in self._functions:
            return False
        if format.arguments == "json":
            is_whole = (yield from scanner.sees("{")) and (yield from self._json_arguments(name))
        elif format.arguments == "marked":
            is_whole = yield from scanner.sees("{")
            if is_whole:
                self._start(name, scanner.recorded)
                is_whole = yield from self._marked_value(depth=0)
        else:
            is_whole = has_middle and (yield from self._xml_arguments(name, tail))
        return is_whole and (yield from scanner.accept(tail))

    def _json_arguments(self, name: str) -> Reading[bool]:
        start = yield from self._scanner.upcoming(THROUGH_FIRST_COLON)
        self._start(name, self._scanner.recorded, arguments=start)
        return (yield from self._scanner.json_value(self._add_arguments))

    def _xml_arguments(self, name: str, tail: str) -> Reading[bool]:
        scanner = self._scanner
        if not (yield from scanner.first_seen(("<parameter=", tail))):
            return False
        schema = self._functions[name]
        self._start(name, scanner.recorded)
        self._add_arguments("{")
        separator = ""
        while (yield from scanner.accept("<parameter=")):
            key = yield from self._word_before(">", "<")
            if not (yield from scanner.accept(">")):
                return False
            self._add_arguments(f"{separator}{_quoted(key)}: ")
            separator = ", "
            if not (yield from self._xml_value(types_of(properties_of(schema).get(key), schema))):
                return False
            yield from scanner.skip()
        if not (yield from scanner.sees(tail)):
            return False
        self._add_arguments("}")
        return True

    def _xml_value(self, types: set[str]) -> Reading[bool]:
        """Reads a value by its schema's `types`, since XML writes "1" and 1 alike."""
        scanner = self._scanner
        yield from scanner.accept("\n")
        if types == {"string"}:
            self._add_arguments('"')
            if not (yield from scanner.until(self._add_inside_string, *_PARAMETER_ENDS)):
                return False
            self._add_arguments('"')
        else:
            pieces: list[str] = []
            if not (yield from scanner.until(pieces.append, *_PARAMETER_ENDS)):
                return False
            self._add_arguments(_as_json("".join(pieces), types))
        yield from scanner.accept("\n")
        return (yield from scanner.accept("</parameter>"))

    def _marked_value(self, depth: int) -> Reading[bool]:
        """Passes it on as JSON."""
        scanner = self._scanner
        yield from scanner.skip()
        opening = yield from scanner.first_seen((QUOTE, "{", "["))
        if not opening:
            word = yield from self._word_before(*",}]<")
            is_whole = bool(word and (yield from scanner.peek()))
            if is_whole:
                self._add_arguments(_as_json(word, set()))
            return is_whole
        yield from scanner.accept(opening)
        self._add_arguments('"' if opening == QUOTE else opening)
        if opening != QUOTE:
            closing = "}" if opening == "{" else "]"
            return depth < _DEEPEST and (yield from self._marked_items(closing, depth + 1))
        if not (yield from scanner.until(self._add_inside_string, QUOTE)):
            return False
        self._add_arguments('"')
        return (yield from scanner.accept(QUOTE))

    def _marked_items(self, closing: str, depth: int) -> Reading[bool]:
        scanner, separator = self._scanner, ""
        yield from scanner.skip()
        while not (yield from scanner.accept(closing)):
            if separator and not (yield from scanner.accept(",")):
                return False
            if closing == "}":
                key = yield from self._word_before(":", "}", self._format.closing)
                if not (yield from scanner.accept(":")):
                    return False
                separator += _quoted(key.removeprefix(QUOTE).removesuffix(QUOTE)) + ": "
            if separator:
                self._add_arguments(separator)
            if not (yield from self._marked_value(depth)):
                return False
            separator = ", "
            yield from scanner.skip()
        self._add_arguments(closing)
        return True

    def _start_whole(self, name: str, arguments: str) -> None:
        if arguments:
            before, _, after = self._scanner.recorded.partition(arguments)
            self._start(name, before, after, arguments)
        else:
            self._start(name, before=None)
        self._add_arguments(arguments or "{}")

    def _start(self, name: str, before: str | None, after: str = "", arguments: str = "") -> None:
        """`before` and `after` surround the arguments, of which the start is enough."""
        packed = ""
        if before is not None:
            spelling = Spelling(
                index=self._calls_started,
                before=self._gap + before,
                after=after,
                is_compact=is_compact(arguments),
            )
            packed = spelling.packed(name, self._format)
        self._arguments = []
        self._calls_started += 1
        self._emit_of_call(CallStart(name, packed))

    def _add_arguments(self, text: str) -> None:
        assert self._arguments is not None
        self._arguments.append(text)
        self._emit_of_call(CallArguments(text))

    def _add_inside_string(self, text: str) -> None:
        self._add_arguments(_quoted(text)[1:-1])

    def _emit_of_call(self, part: Part) -> None:
        if not self._is_dropping:
            self._emit(part)

    def _text(self, text: str) -> None:
        if text:
            words = text.rstrip(WHITESPACE)
            self._gap = text[len(words) :] if words else self._gap + text
            self._emit(Text(text))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _as_json(text: str, types: set[str]) -> str:
    try:
        value = json_value(_PYTHON_WORDS.get(text.strip(), text))
    except ValueError:
        return _quoted(text)
    if "string" in types and type_of(value) not in types:
        return _quoted(text)
    return json.dumps(value, ensure_ascii=False)
