"""The official SDK against the scripted server."""

import json
import time

import anthropic
import jsonschema
import pytest
from anthropic.types import ErrorResponse
from pydantic import BaseModel

from klpm.engine.text.replies.tool_calls import FORMATS

HI = [{"role": "user", "content": "hi"}]
ASK = {"model": "scripted", "max_tokens": 500, "messages": HI}
WEATHER = {"name": "weather", "description": "Now.", "input_schema": {"type": "object"}}
CALL = FORMATS["hermes"].write([("weather", '{"city": "Málaga"}')])
CACHED = {"cache_control": {"type": "ephemeral", "ttl": "1h"}}


def text(words, **fields):
    return {"type": "text", "text": words, **fields}


def user(*blocks):
    return {"role": "user", "content": list(blocks)}


def both_ways(messages, /, **fields):
    """The unstreamed reply, once it has proved equal to the streamed one."""
    whole = messages.create(**ASK | fields)
    with messages.stream(**ASK | fields) as stream:
        streamed = stream.get_final_message()
    ids = {"id": True, "content": {"__all__": {"id"}}}
    assert streamed.model_dump(exclude=ids) == whole.model_dump(exclude=ids)
    return whole


@pytest.mark.parametrize("is_beta", [False, True])
def test_text_and_usage(api, sdk_for, is_beta):
    messages = sdk_for(api).beta.messages if is_beta else sdk_for(api).messages
    reply = both_ways(messages)
    assert [block.text for block in reply.content] == ["Hello there"]
    assert (reply.stop_reason, reply.stop_sequence) == ("end_turn", None)
    length = api.engine.last.prompt_length
    usage = reply.usage
    assert (usage.input_tokens, usage.cache_read_input_tokens) == (length - 2, 2)
    assert usage.output_tokens == len(api.engine.script)
    assert messages.count_tokens(model="scripted", messages=HI).input_tokens == length


def test_stop_reasons(api, sdk_for):
    messages = sdk_for(api).messages
    reply = both_ways(messages, stop_sequences=["never", " the"])
    assert (reply.stop_reason, reply.stop_sequence) == ("stop_sequence", " the")
    assert reply.content[0].text == "Hello"
    assert both_ways(messages, max_tokens=1).stop_reason == "max_tokens"
    api.say(*["Hello"] * 64)
    assert both_ways(messages).stop_reason == "model_context_window_exceeded"


def test_a_tool_round_trip(own_api, sdk_for):
    messages = sdk_for(own_api).messages
    own_api.say("Wait.", CALL, CALL)
    reply = both_ways(messages, tools=[WEATHER])
    _, first, second = reply.content
    assert (first.name, first.input) == ("weather", {"city": "Málaga"})
    assert (reply.stop_reason, first.id != second.id) == ("tool_use", True)

    single = {"type": "auto", "disable_parallel_tool_use": True}
    blocks = both_ways(messages, tools=[WEATHER], tool_choice=single).content
    assert [block.type for block in blocks].count("tool_use") == 1
    assert both_ways(messages, tools=[WEATHER], tool_choice={"type": "none"}).stop_reason == (
        "end_turn"
    )

    own_api.say("Sunny.")
    result = {"type": "tool_result", "tool_use_id": first.id, "content": "rain", "is_error": True}
    history = [*HI, {"role": "assistant", "content": reply.content}, user(result)]
    assert both_ways(messages, tools=[WEATHER], messages=history).content[0].text == "Sunny."
    assert "Error: rain" in own_api.tokenizer.decode(
        memoryview(own_api.engine.last.prompt).cast("i")
    )


def test_a_call_that_is_cut_off_anywhere_streams_as_it_reads_whole(own_api, sdk_for):
    messages = sdk_for(own_api).messages
    own_api.say(CALL)
    for limit in range(1, len(own_api.engine.script), 4):
        assert both_ways(messages, tools=[WEATHER], max_tokens=limit).stop_reason == "max_tokens"


def test_a_forced_tool_and_a_format_reach_the_grammar(own_api, sdk_for):
    class Place(BaseModel):
        town: str

    messages = sdk_for(own_api).messages
    tools = [WEATHER, {**WEATHER, "name": "clock"}]
    own_api.say(CALL)
    for choice, allows_clock in [
        ({"type": "any"}, True),
        ({"type": "tool", "name": "weather"}, False),
    ]:
        messages.create(**ASK, tools=tools, tool_choice=choice)
        grammar = own_api.engine.last.sampling.grammar
        assert ("weather" in grammar, "clock" in grammar) == (True, allows_clock)

    own_api.say('{"town": "Oslo"}')
    assert messages.parse(**ASK, output_format=Place).parsed_output == Place(town="Oslo")
    assert "town" in own_api.engine.last.sampling.grammar
    older = {"type": "json_schema", "schema": {"properties": {"village": {}}}}
    messages.create(**ASK, extra_body={"output_format": older})
    assert "village" in own_api.engine.last.sampling.grammar


def test_sampling_fields_reach_the_engine(api):
    sampling = {"temperature": 0.5, "top_p": 0.25, "top_k": 3, "seed": 7}
    assert api.call("/v1/messages", {**ASK, **sampling, "cache_salt": "a", "priority": 2})[0] == 200
    submission = api.engine.last
    assert {name: getattr(submission.sampling, name) for name in sampling} == sampling
    assert (submission.priority, bool(submission.salt)) == (2, True)


def test_what_claude_code_adds_leaves_the_prompt_as_it_is(own_api, sdk_for):
    messages = sdk_for(own_api).beta.messages
    own_api.say("Hello")
    messages.create(**ASK, system="Be brief.", tools=[WEATHER])
    plain = own_api.engine.last.prompt
    billing = "x-anthropic-billing-header: cc_version=2.1.37; cch=fa690;"
    for system in ([text(billing), text("Be brief.", **CACHED)], f"{billing}\nBe brief."):
        messages.create(
            **ASK | {"messages": [user(text("hi", **CACHED))], "max_tokens": 32000},
            system=system,
            tools=[{**WEATHER, **CACHED, "eager_input_streaming": True}],
            metadata={"user_id": "someone"},
            thinking={"type": "enabled", "budget_tokens": 31999},
            output_config={"effort": "max"},
            context_management={"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]},
            betas=["context-management-2025-06-27"],
        )
        assert own_api.engine.last.prompt == plain


IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": ""}}
OPEN_CALL = {"type": "tool_use", "id": "a", "name": "weather", "input": {}}
FORMAT = {"type": "json_schema", "schema": {}}
REFUSALS = [
    ({"messages": [user(IMAGE)]}, "'image'"),
    ({"messages": [user({"type": "document", "source": {}})]}, "'document'"),
    ({"messages": [user(OPEN_CALL)]}, "'tool_use'"),
    ({"messages": [user({"type": "x" * 10_000})]}, "content.0 has the type"),
    ({"messages": [user({"type": []})]}, "content.0"),
    ({"messages": [user(3)]}, "content.0"),
    ({"messages": [{"role": "x" * 10_000, "content": ""}]}, "role"),
    ({"messages": [*HI, {"role": "assistant", "content": [OPEN_CALL]}]}, "tool_result"),
    ({"messages": [{"role": "assistant", "content": []}]}, "messages"),
    ({"messages": []}, "messages"),
    ({"messages": [user(text("hi " * 100))]}, "prompt is too long"),
    ({"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "web_search_20250305"),
    ({"tools": [{**WEATHER, "defer_loading": True}]}, "defer_loading"),
    ({"tools": [WEATHER] * 1025}, "tools"),
    ({"tool_choice": {"type": "tool"}}, "tool_choice"),
    ({"tool_choice": {"type": "any"}}, "tool_choice"),
    ({"thinking": {"type": "between_tools"}}, "between_tools"),
    ({"context_management": {"edits": [{"type": "compact_20260112"}]}}, "compact_20260112"),
    ({"output_format": FORMAT, "output_config": {"format": FORMAT}}, "output_format"),
    ({"output_config": {"format": {**FORMAT, "schema": {"type": 3}}}}, "output_config.format"),
    ({"mcp_servers": [{}]}, "mcp_servers"),
    ({"stop_sequences": [""]}, "stop_sequences"),
    ({"max_tokens": None}, "max_tokens"),
    ({"max_tokens": 2**70}, "max_tokens"),
    ({"temperature": -1}, "temperature"),
]


@pytest.mark.parametrize(("fields", "named"), REFUSALS, ids=[named for _, named in REFUSALS])
def test_refusals_name_their_cause(api, fields, named):
    status, body = api.call("/v1/messages", ASK | fields)
    error = ErrorResponse.model_validate(body).error
    assert (status, error.type) == (400, "invalid_request_error")
    assert named in error.message and len(error.message) < 300
    assert not api.engine.added


def test_every_error_has_this_dialects_shape(api):
    for path, body, expected in [
        ("/v1/messages", ASK | {"model": "other"}, (404, "not_found_error")),
        ("/v1/messages/count_tokens", {"model": "other", "messages": HI}, (404, "not_found_error")),
        ("/v1/messages/batches", {}, (404, "not_found_error")),
        ("/v1/messages", None, (405, "invalid_request_error")),
        ("/v1/messages", b"{", (400, "invalid_request_error")),
    ]:
        status, error = api.call(path, body)
        assert (status, ErrorResponse.model_validate(error).error.type) == expected


def test_the_key_comes_in_either_header(api_with, sdk_for):
    api = api_with(api_key="secret")
    api.say("Hello")
    for header in ("api_key", "auth_token"):
        assert sdk_for(api, **{header: "secret"}).messages.create(**ASK).content[0].text == "Hello"
        with pytest.raises(anthropic.AuthenticationError, match="authentication_error"):
            sdk_for(api, **{header: "wrong"}).messages.count_tokens(model="scripted", messages=HI)


def test_a_failure_in_a_stream_is_an_error_event(api, sdk_for):
    api.engine.reset([*api.tokenizer.encode("Hello"), "it broke"])
    with pytest.raises(anthropic.APIStatusError, match="it broke") as raised:
        list(sdk_for(api).messages.create(**ASK, stream=True))
    assert ErrorResponse.model_validate(raised.value.body).error.type == "api_error"


def test_a_disconnect_aborts_the_request(api, sdk_for):
    api.say("Hello", end=False)
    with sdk_for(api).messages.create(**ASK, stream=True) as stream:
        assert next(stream).type == "message_start"
    while not api.engine.aborted:
        time.sleep(0.01)
    assert api.engine.aborted == [api.engine.last.request_id]


def test_responses_fit_the_openapi_document(own_api):
    _, document = own_api.call("/openapi.json")
    own_api.say("Wait.", CALL)
    for path, body, key in [
        ("/v1/messages", ASK | {"tools": [WEATHER]}, "200"),
        ("/v1/messages", {}, "4XX"),
        ("/v1/messages/count_tokens", {"messages": HI}, "200"),
        ("/v1/messages/count_tokens", {}, "4XX"),
    ]:
        status, reply = own_api.call(path, json.dumps(body))
        assert str(status)[0] == key[0]
        content = document["paths"][path]["post"]["responses"][key]["content"]
        reference = content["application/json"]["schema"]["$ref"]
        jsonschema.validate(reply, {"$ref": reference, "components": document["components"]})
