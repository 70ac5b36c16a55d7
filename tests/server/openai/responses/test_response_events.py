"""The encoder alone, on hand-made deltas, against the SDK's types and a plain model of a reply."""

import json
import random
from itertools import pairwise
from types import SimpleNamespace

import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Text, Thought
from klpm.server.core.generation import Usage
from klpm.server.errors import ApiError
from klpm.server.openai.responses.encoder import ResponseEncoder
from klpm.server.openai.responses.schemas import ResponseRequest
from klpm.server.openai.responses.store import ResponseStore

EVENT = TypeAdapter(ResponseStreamEvent)
USAGE = Usage(prompt_tokens=9, cached_tokens=4, generated_tokens=7)


def new_encoder():
    body = ResponseRequest.model_validate({"input": "hi"})
    params = SamplingParams()
    return ResponseEncoder(body, model="m", params=params, store=ResponseStore(), history=None)


def delta(parts, finish_reason=None):
    return SimpleNamespace(parts=parts, finish_reason=finish_reason, reasoning_tokens=3)


def checked_events(stream):
    *blocks, rest = stream.split(b"\n\n")
    assert rest == b""
    events = []
    for number, block in enumerate(blocks):
        name, data = block.split(b"\n")
        event = json.loads(data.removeprefix(b"data: "))
        EVENT.validate_python(event)
        assert (name.decode(), event["sequence_number"]) == (f"event: {event['type']}", number)
        events.append(event)
    return events


def replay(events):
    """Builds the output from the deltas alone, and holds each `done` event to that."""
    output = []
    item = None
    for event in events:
        kind = event["type"].removeprefix("response.")
        assert event["output_index"] == len(output)
        if kind == "output_item.added":
            assert item is None
            item = event["item"]
            assert item["status"] == "in_progress"
        elif kind == "output_item.done":
            assert event["item"] == item | {"status": event["item"]["status"]}
            output.append(event["item"])
            item = None
        else:
            assert event["item_id"] == item["id"]
            if kind == "content_part.added":
                item["content"].append(event["part"])
            elif kind == "content_part.done":
                assert event["part"] == item["content"][event["content_index"]]
            elif kind == "function_call_arguments.delta":
                item["arguments"] += event["delta"]
            elif kind == "function_call_arguments.done":
                assert event["arguments"] == item["arguments"]
            else:
                part = item["content"][event["content_index"]]
                part["text"] += event.get("delta", "")
                assert kind in (f"{part['type']}.delta", f"{part['type']}.done")
                assert event.get("text", part["text"]) == part["text"]
    assert item is None
    return output


def random_reply(rng):
    """Its parts, why it ends, and the type, text and status of each item that it should give."""
    kinds = ["reasoning"] * rng.randint(0, 1) + ["message"] * rng.randint(0, 1)
    for _ in range(rng.randint(0, 3)):
        kinds += ["function_call"] + ["message"] * rng.randint(0, 1)
    finish_reason = rng.choice(["stop", "length"])
    parts, expected = [], []
    for index, kind in enumerate(kinds):
        pieces = rng.choices(["a", " ", "\n\n", '"', "é", "🙂", "data: "], k=rng.randint(1, 4))
        is_broken = finish_reason == "length" and index == len(kinds) - 1
        if kind == "function_call":
            pieces = pieces[1:]
            is_broken = is_broken or rng.random() < 0.2
            end = CallEnd("<tool_call>" if is_broken else None)
            parts += [CallStart("f"), *map(CallArguments, pieces), end]
        else:
            parts += map(Thought if kind == "reasoning" else Text, pieces)
        expected.append((kind, "".join(pieces), "incomplete" if is_broken else "completed"))
    empty = [("message", "", "incomplete" if finish_reason == "length" else "completed")]
    return parts, finish_reason, expected or empty


def without_ids(response):
    varying = dict.fromkeys(["id", "call_id", "created_at", "completed_at"])
    return response | varying | {"output": [item | varying for item in response["output"]]}


def test_joined_events_equal_the_unstreamed_reply():
    rng = random.Random(0)
    for _ in range(100):
        parts, finish_reason, expected = random_reply(rng)
        whole = json.loads(new_encoder().whole([delta(parts, finish_reason)], USAGE))
        response = Response.model_validate(whole)
        assert expected == [
            (
                item.type,
                item.arguments if item.type == "function_call" else item.content[0].text,
                item.status,
            )
            for item in response.output
        ]
        assert response.status == ("incomplete" if finish_reason == "length" else "completed")
        assert response.usage.output_tokens_details.reasoning_tokens == 3

        cuts = sorted(rng.choices(range(len(parts) + 1), k=rng.randint(0, 12)))
        deltas = [delta(parts[start:end]) for start, end in pairwise([0, *cuts, len(parts)])]
        deltas[-1].finish_reason = finish_reason
        encoder = new_encoder()
        stream = b"".join(encoder.chunks([one], None) for one in deltas) + encoder.end(USAGE)
        created, in_progress, *middle, last = checked_events(stream)
        assert (created["type"], created["response"]["output"]) == ("response.created", [])
        assert in_progress["type"] == "response.in_progress"
        assert last["type"] == f"response.{response.status}"
        assert replay(middle) == last["response"]["output"]
        assert without_ids(last["response"]) == without_ids(whole)


@pytest.mark.parametrize("parts", [None, [Text("a")], [CallStart("f"), CallArguments("{")]])
def test_a_failure_closes_the_open_item_and_ends_the_stream(parts):
    encoder = new_encoder()
    stream = encoder.chunks([delta(parts)], None) if parts else b""
    stream += encoder.failure(ApiError(500, "it broke"))
    created, _, *middle, error, failed = checked_events(stream)
    assert (created["type"], error["message"]) == ("response.created", "it broke")
    assert failed["response"]["error"] == {"code": "server_error", "message": "it broke"}
    assert [item["status"] for item in replay(middle)] == ["incomplete"]
