"""The encoder alone, on random replies, against the SDK's types and its way of joining events."""

import json
import random
import re
from types import SimpleNamespace

from anthropic.lib.streaming._messages import accumulate_event
from anthropic.types import Message, RawMessageStreamEvent
from pydantic import TypeAdapter

from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Text, Thought
from klpm.server.anthropic.encoder import MessageEncoder
from klpm.server.anthropic.schemas import MessagesRequest
from klpm.server.core.generation import Usage

EVENT = TypeAdapter(RawMessageStreamEvent)
USAGE = Usage(prompt_tokens=10, cached_tokens=4, generated_tokens=7)
EVENT_ORDER = re.compile(
    "message_start (content_block_start (content_block_delta )*content_block_stop )*"
    "message_delta message_stop"
)


def encoder(**fields):
    body = {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 7, **fields}
    return MessageEncoder(MessagesRequest.model_validate(body), model="m", request_id="1")


def delta(parts, finish_reason, is_first=True):
    return SimpleNamespace(
        parts=parts,
        finish_reason=finish_reason,
        is_first=is_first,
        stop_string=None,
        reasoning_tokens=3,
    )


def cut(rng, sequence):
    ends = sorted(rng.choices(range(len(sequence) + 1), k=rng.randrange(6)))
    starts = [0, *ends]
    return [sequence[start:end] for start, end in zip(starts, [*ends, None], strict=True)]


def random_reply(rng):
    parts = []
    finish_reason = "stop"
    for _ in range(rng.randrange(5)):
        text = "".join(rng.choices('ab \n"\\é😀\u2028', k=rng.randint(1, 8)))
        kind = rng.choice([Thought, Text, CallArguments])
        if kind is not CallArguments:
            parts += [kind(piece) for piece in cut(rng, text) if piece]
            continue
        values = {"a": text, "b": [-1.5e-7, True, None, {"c": 12}]}
        arguments = json.dumps(values, ensure_ascii=rng.random() < 0.5)
        is_malformed = rng.random() < 0.3
        if is_malformed:
            at = rng.randrange(1, len(arguments))
            arguments = (
                arguments[:at] + rng.choice(["'", '"', "\n", "\\", ",", "NaN"]) + arguments[at:]
            )
        is_cut_off = rng.random() < 0.3
        if is_cut_off:
            arguments = arguments[: rng.randrange(len(arguments))]
        parts += [CallStart("f"), *(kind(piece) for piece in cut(rng, arguments) if piece)]
        if is_cut_off:
            return [*parts, CallEnd(broken_text=arguments)], "length"
        parts.append(CallEnd(broken_text=arguments if is_malformed else None))
        finish_reason = "tool_calls"
    return parts, finish_reason


def joined_by_the_sdk(stream):
    message = None
    names = []
    buffers = {}
    for lines in stream.removesuffix(b"\n\n").split(b"\n\n"):
        name, data = lines.split(b"\n")
        event = EVENT.validate_json(data.removeprefix(b"data: "), strict=True)
        assert name.decode() == f"event: {event.type}"
        names.append(event.type)
        message = accumulate_event(event=event, current_snapshot=message, json_bufs=buffers)
    assert EVENT_ORDER.fullmatch(" ".join(names))
    return message


def without_call_ids(message):
    return message.model_dump(exclude={"content": {"__all__": {"id"}}}, exclude_none=True)


def test_joined_events_equal_the_unstreamed_reply():
    rng = random.Random(0)
    for _ in range(150):
        parts, finish_reason = random_reply(rng)
        thinking = {"type": "adaptive", "display": rng.choice(["summarized", "omitted"])}
        whole = encoder(thinking=thinking).whole([delta(parts, finish_reason)], USAGE)

        streaming = encoder(thinking=thinking)
        batches = cut(rng, parts)
        stream = b""
        for index, batch in enumerate(batches):
            reason = finish_reason if index == len(batches) - 1 else None
            stream += streaming.chunks([delta(batch, reason, is_first=index == 0)], USAGE)
        streamed = joined_by_the_sdk(stream + streaming.end(USAGE))

        expected = Message.model_validate_json(whole, strict=True)
        assert without_call_ids(streamed) == without_call_ids(expected)


def test_a_cut_off_call_keeps_its_complete_values():
    parts = [CallStart("f"), CallArguments('{"a": 1, "b": "hal'), CallEnd(broken_text="...")]
    reply = json.loads(encoder().whole([delta(parts, "length")], USAGE))
    assert (reply["content"][0]["input"], reply["stop_reason"]) == ({"a": 1}, "max_tokens")


def test_a_reply_with_a_malformed_call_does_not_ask_to_run_it():
    good = [CallStart("f"), CallArguments('{"a": 1}'), CallEnd()]
    malformed = [CallStart("f"), CallArguments('{"b": 2, "c": None}'), CallEnd(broken_text="...")]
    reply = json.loads(encoder().whole([delta(good + malformed, "tool_calls")], USAGE))
    assert [block["input"] for block in reply["content"]] == [{"a": 1}, {"b": 2}]
    assert reply["stop_reason"] == "end_turn"
