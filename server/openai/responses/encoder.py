"""From plain deltas to a response object, or to the stream of events that builds one."""

import time
from collections.abc import Sequence
from typing import Literal

from msgspec import Raw, json

from klpm.engine.frontend.choice import Delta
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.replies.parts import joined
from klpm.server.core.generation import Usage
from klpm.server.errors import ApiError
from klpm.server.http.dialect import Json, StreamEncoder, named_event
from klpm.server.openai.encoders import error_fields
from klpm.server.openai.responses.output import Output
from klpm.server.openai.responses.schemas import ResponseRequest
from klpm.server.openai.responses.store import ResponseStore, StoredResponse, new_response_id
from klpm.server.openai.responses.translation import call_fields

_ECHOED_FIELDS = (
    "instructions",
    "max_output_tokens",
    "metadata",
    "parallel_tool_calls",
    "previous_response_id",
    "prompt_cache_key",
    "reasoning",
    "safety_identifier",
    "store",
    "text",
    "tool_choice",
    "tools",
    "user",
)


class ResponseEncoder(StreamEncoder):
    """Writes a response, and stores it before the client sees that it has ended.

    Construct it in a thread, since it encodes the request's tools, which can be large.
    """

    def __init__(
        self,
        body: ResponseRequest,
        *,
        model: str,
        params: SamplingParams,
        store: ResponseStore,
        history: tuple[bytes, ...] | None,
    ) -> None:
        """With None for `history`, nothing is stored."""
        self._id = new_response_id()
        self._store = store
        self._history = history
        self._output = Output(self._id, call_fields(body.tools))
        echoed = body.model_dump(include=set(_ECHOED_FIELDS), by_alias=True)
        self._head = {
            "id": self._id,
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "temperature": params.temperature,
            "top_p": params.top_p,
            "background": False,
            "truncation": "disabled",
            # A stream repeats these three times, and they can be large.
            **{name: Raw(json.encode(value)) for name, value in echoed.items()},
        }
        self._events_sent = 0
        self._reasoning_tokens = 0
        self._only_warms = body.prompt_cache_options.prewarm
        self._is_cut_off = False

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        self._feed(deltas)
        return self._conclude(usage)

    def chunks(self, deltas: Sequence[Delta], usage: Usage | None) -> bytes:
        return self._encode([*self._opening(), *self._feed(deltas)])

    def end(self, usage: Usage) -> bytes:
        response = Raw(self._conclude(usage))
        return self._encode([{"type": f"response.{self._final_status}", "response": response}])

    def failure(self, error: ApiError) -> bytes:
        events = [*self._opening(), *self._output.finish("incomplete")]
        fault = error_fields(error)
        # The SDK raises only for an event with `error`, and Codex reads only `response.failed`.
        events.append({**fault, "type": "error", "error": fault})
        code = "server_error" if error.status >= 500 else "invalid_prompt"
        response = self._response("failed", error={"code": code, "message": error.message})
        events.append({"type": "response.failed", "response": response})
        return self._encode(events)

    def keep_alive(self) -> bytes:
        """Codex hangs up unless it gets events."""
        return self._encode([*self._opening(), {"type": "keepalive"}])

    @property
    def _final_status(self) -> Literal["completed", "incomplete"]:
        return "incomplete" if self._is_cut_off else "completed"

    def _opening(self) -> list[Json]:
        if self._events_sent:
            return []
        response = self._response("in_progress", output=[])
        return [
            {"type": "response.created", "response": response},
            {"type": "response.in_progress", "response": response},
        ]

    def _feed(self, deltas: Sequence[Delta]) -> list[Json]:
        events = []
        for delta in deltas:
            self._reasoning_tokens = delta.reasoning_tokens
            for part in joined(delta.parts):
                events += self._output.feed(part)
            if delta.finish_reason:
                self._is_cut_off = delta.finish_reason == "length" and not self._only_warms
                events += self._output.finish(self._final_status)
        return events

    def _conclude(self, usage: Usage) -> bytes:
        response = self._response(self._final_status, usage=self._usage(usage))
        if self._is_cut_off:
            response["incomplete_details"] = {"reason": "max_output_tokens"}
        else:
            response["completed_at"] = int(time.time())
        body = json.encode(response)
        if self._history is not None:
            output = {item["id"]: json.encode(item) for item in self._output.items}
            stored = StoredResponse(body=body, history=self._history, output=output)
            self._store.add(self._id, stored)
        return body

    def _response(self, status: str, **fields: object) -> Json:
        return {
            **self._head,
            "status": status,
            "output": self._output.items,
            "completed_at": None,
            "error": None,
            "incomplete_details": None,
            "usage": None,
            **fields,
        }

    def _usage(self, usage: Usage) -> Json:
        return {
            "input_tokens": usage.prompt_tokens,
            # Writing to the cache costs nothing extra, so it is not counted.
            "input_tokens_details": {"cached_tokens": usage.cached_tokens, "cache_write_tokens": 0},
            "output_tokens": usage.generated_tokens,
            "output_tokens_details": {"reasoning_tokens": self._reasoning_tokens},
            "total_tokens": usage.prompt_tokens + usage.generated_tokens,
        }

    def _encode(self, events: Sequence[Json]) -> bytes:
        encoded = []
        for event in events:
            encoded.append(named_event({**event, "sequence_number": self._events_sent}))
            self._events_sent += 1
        return b"".join(encoded)
