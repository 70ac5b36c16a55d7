"""Builds a reply's output items from its parts, and describes each step as a stream's event."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Part, Text, Thought
from klpm.engine.text.replies.spelling import new_call_id
from klpm.engine.text.replies.tool_calls import json_object
from klpm.server.http.dialect import Json
from klpm.server.openai.responses.items import Status
from klpm.server.openai.responses.store import item_id
from klpm.server.openai.responses.translation import CUSTOM_KEY


class _OpenItem(ABC):
    """An item that is being written. Its methods return events."""

    id_prefix: str

    def __init__(self, response_id: str, index: int) -> None:
        self._id = item_id(self.id_prefix, response_id, index)
        self._index = index
        self._pieces: list[str] = []

    def start(self) -> list[Json]:
        item = {"id": self._id, "status": "in_progress", **self._fields(None)}
        return [self._item_event("added", item), *self._opening()]

    def write(self, piece: str) -> list[Json]:
        self._pieces.append(piece)
        return self._delta(piece)

    def finish(self, status: Status) -> tuple[Json, list[Json]]:
        """Returns the whole item, and the events that close it."""
        text = "".join(self._pieces)
        item = {"id": self._id, "status": status, **self._fields(text)}
        return item, [*self._closing(text), self._item_event("done", item)]

    def _item_event(self, step: str, item: Json) -> Json:
        return {"type": f"response.output_item.{step}", "output_index": self._index, "item": item}

    def _event(self, kind: str, **fields: object) -> Json:
        location = {"item_id": self._id, "output_index": self._index}
        return {"type": f"response.{kind}", **location, **fields}

    @abstractmethod
    def _fields(self, text: str | None) -> Json:
        """Returns the item's own fields. `text` is None when the item starts."""

    @abstractmethod
    def _opening(self) -> list[Json]: ...

    @abstractmethod
    def _delta(self, piece: str) -> list[Json]: ...

    @abstractmethod
    def _closing(self, text: str) -> list[Json]: ...


class _ItemWithContent(_OpenItem):
    """An item whose text is the only part of its `content`."""

    part_type: str

    def _opening(self) -> list[Json]:
        return [self._event("content_part.added", content_index=0, part=self._part(""))]

    def _delta(self, piece: str) -> list[Json]:
        return [self._text_event("delta", delta=piece)]

    def _closing(self, text: str) -> list[Json]:
        return [
            self._text_event("done", text=text),
            self._event("content_part.done", content_index=0, part=self._part(text)),
        ]

    def _content(self, text: str | None) -> list[Json]:
        return [] if text is None else [self._part(text)]

    def _part(self, text: str) -> Json:
        return {"type": self.part_type, "text": text}

    def _text_event(self, step: str, **fields: object) -> Json:
        return self._event(f"{self.part_type}.{step}", content_index=0, **fields)


class _Reasoning(_ItemWithContent):
    id_prefix = "rs"
    part_type = "reasoning_text"

    def _fields(self, text: str | None) -> Json:
        return {"type": "reasoning", "summary": [], "content": self._content(text)}


class _Message(_ItemWithContent):
    id_prefix = "msg"
    part_type = "output_text"

    def _fields(self, text: str | None) -> Json:
        return {"type": "message", "role": "assistant", "content": self._content(text)}

    def _part(self, text: str) -> Json:
        return {**super()._part(text), "annotations": [], "logprobs": []}

    def _text_event(self, step: str, **fields: object) -> Json:
        return super()._text_event(step, **fields, logprobs=[])


class _Call(_OpenItem):
    id_prefix = "fc"

    def __init__(self, response_id: str, index: int, head: Json) -> None:
        super().__init__(response_id, index)
        self._head = head

    def _fields(self, text: str | None) -> Json:
        return {**self._head, "arguments": text or ""}

    def _opening(self) -> list[Json]:
        return []

    def _delta(self, piece: str) -> list[Json]:
        return [self._event("function_call_arguments.delta", delta=piece)]

    def _closing(self, text: str) -> list[Json]:
        name = self._head["name"]
        return [self._event("function_call_arguments.done", name=name, arguments=text)]


class _CustomCall(_Call):
    """Its input comes in one piece at the end, since the model writes it inside arguments."""

    id_prefix = "ctc"

    def _fields(self, text: str | None) -> Json:
        return {**self._head, "input": _input_in(text or "")}

    def _delta(self, piece: str) -> list[Json]:
        return []

    def _closing(self, text: str) -> list[Json]:
        return [
            self._event("custom_tool_call_input.delta", delta=_input_in(text)),
            self._event("custom_tool_call_input.done", input=_input_in(text)),
        ]


def _input_in(arguments: str) -> str:
    """Other arguments are passed on whole, so that the tool can tell the model its mistake."""
    values = json_object(arguments) or {}
    is_right = len(values) == 1 and isinstance(values.get(CUSTOM_KEY), str)
    return values[CUSTOM_KEY] if is_right else arguments


class Output:
    """One item is open at a time. `feed` and `finish` return events, without sequence numbers."""

    def __init__(self, response_id: str, call_fields: Mapping[str, Json]) -> None:
        self.items: list[Json] = []
        """The finished items."""
        self._response_id = response_id
        self._call_fields = call_fields
        self._open: _OpenItem | None = None

    def feed(self, part: Part) -> list[Json]:
        match part:
            case Thought(text=text):
                return self._write(_Reasoning, text)
            case Text(text=text):
                return self._write(_Message, text)
            case CallStart(name=name, spelling=spelling):
                events = self._close("completed")
                callee = self._call_fields.get(name, {"type": "function_call", "name": name})
                kind = _Call if callee["type"] == "function_call" else _CustomCall
                head = {**callee, "call_id": new_call_id("call", spelling)}
                self._open = kind(self._response_id, len(self.items), head)
                return events + self._open.start()
            case CallArguments(text=text):
                assert isinstance(self._open, _Call)
                return self._open.write(text)
            case CallEnd(broken_text=broken_text):
                return self._close("completed" if broken_text is None else "incomplete")

    def finish(self, status: Status) -> list[Json]:
        """Ends the output, and closes the open item with `status`."""
        events = []
        if self._open is None and not self.items:  # Clients count on at least one item.
            self._open = _Message(self._response_id, 0)
            events = self._open.start()
        return events + self._close(status)

    def _write(self, kind: type[_Reasoning | _Message], text: str) -> list[Json]:
        events = []
        if not isinstance(self._open, kind):
            events = self._close("completed")
            self._open = kind(self._response_id, len(self.items))
            events += self._open.start()
        return events + self._open.write(text)

    def _close(self, status: Status) -> list[Json]:
        if self._open is None:
            return []
        item, events = self._open.finish(status)
        self.items.append(item)
        self._open = None
        return events
