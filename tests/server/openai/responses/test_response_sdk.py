"""The real SDK against the scripted server."""

import json

import openai
import pytest
from openai.types.responses import Response
from pydantic import BaseModel

from klpm.engine.text.replies.tool_calls import FORMATS
from support.server import wait_until

FUNCTION = {"name": "weather", "description": "Looks it up.", "parameters": {"type": "object"}}
TOOLS = [{"type": "function", **FUNCTION}]
ARGUMENTS = '{"city": "Málaga"}'
CALL = FORMATS["hermes"].write([("weather", ARGUMENTS)])


class Place(BaseModel):
    city: str


def last_prompt(api):
    token_ids = memoryview(api.engine.last.prompt).cast("i").tolist()
    return api.tokenizer.decode(token_ids, skip_special_tokens=False)


def test_a_reply_and_its_usage(api):
    status, reply = api.call("/v1/responses", {"model": "scripted", "input": "hi"})
    response = Response.model_validate(reply)
    assert (status, response.status, response.output_text) == (200, "completed", "Hello there")
    usage = response.usage
    assert usage.input_tokens == api.engine.last.prompt_length
    assert usage.output_tokens == len(api.engine.script)
    assert usage.input_tokens_details.cached_tokens == 2


def test_the_stream_helper_and_parse(api):
    api.say(*ARGUMENTS)
    with api.client.responses.stream(model="scripted", input="hi", text_format=Place) as stream:
        pieces = [event.delta for event in stream if event.type == "response.output_text.delta"]
        assert stream.get_final_response().output_parsed == Place(city="Málaga")
    assert "".join(pieces) == ARGUMENTS
    parsed = api.client.responses.parse(input="hi", text_format=Place)
    assert parsed.output_parsed == Place(city="Málaga")
    assert "city" in api.engine.last.sampling.grammar
    Response.model_validate(api.call(f"/v1/responses/{parsed.id}")[1])

    api.say("Hello")
    api.client.responses.create(input=parsed.output)
    assert ARGUMENTS in last_prompt(api)


def test_max_output_tokens_makes_a_response_incomplete(api):
    response = api.client.responses.create(input="hi", max_output_tokens=1)
    assert (response.status, response.output[0].status) == ("incomplete", "incomplete")
    assert response.incomplete_details.reason == "max_output_tokens"


def test_sampling_fields_reach_the_engine(api):
    extra = {"top_k": 3, "seed": 5, "stop": " there", "min_p": 0.25}
    response = api.client.responses.create(input="hi", temperature=0.5, extra_body=extra)
    sampling = api.engine.last.sampling
    assert (sampling.temperature, sampling.top_k, sampling.min_p) == (0.5, 3, 0.25)
    assert (response.output_text, response.temperature) == ("Hello", 0.5)
    extra["include_stop_str_in_output"] = True
    assert api.client.responses.create(input="hi", extra_body=extra).output_text == "Hello there"


def test_every_way_to_continue_gives_the_prompt_of_chat_completions(own_api):
    responses = own_api.client.responses
    question = {"role": "user", "content": "Weather?"}
    own_api.say("Looking.", CALL, CALL)
    first = responses.create(input=[question], tools=TOOLS, instructions="Not carried over.")
    message, *calls = first.output
    assert [(call.name, call.arguments) for call in calls] == [("weather", ARGUMENTS)] * 2

    own_api.say("Sunny.")
    function = {"name": "weather", "arguments": ARGUMENTS}
    messages = [
        {"role": "system", "content": "Be brief."},
        question,
        {
            "role": "assistant",
            "content": message.content[0].text,
            "tool_calls": [{"id": call.call_id, "function": function} for call in calls],
        },
        *({"role": "tool", "tool_call_id": call.call_id, "content": "sun"} for call in calls),
    ]

    def chat_prompt():
        tools = [{"type": "function", "function": FUNCTION}]
        own_api.client.chat.completions.create(model="scripted", messages=messages, tools=tools)
        return own_api.engine.last.prompt

    results = [
        {"type": "function_call_output", "call_id": call.call_id, "output": "sun"} for call in calls
    ]
    references = [{"type": "item_reference", "id": item.id} for item in first.output]
    expected = chat_prompt()
    for fields in (
        {"input": [question, *first.output, *results]},
        {"input": [question, *references, *results]},
        {"input": results, "previous_response_id": first.id},
    ):
        second = responses.create(tools=TOOLS, instructions="Be brief.", **fields)
        assert own_api.engine.last.prompt == expected

    responses.delete(first.id)
    parts = [{"type": "text", "text": "a"}, {"type": "text", "text": "b"}]
    more = [{"role": "assistant", "content": "More."}, {"role": "user", "content": parts}]
    messages += [{"role": "assistant", "content": "Sunny."}, *more]
    expected = chat_prompt()
    responses.create(
        tools=TOOLS, instructions="Be brief.", input=more, previous_response_id=second.id
    )
    assert own_api.engine.last.prompt == expected


def test_a_request_as_codex_sends_it_with_a_namespace(own_api):
    namespace = {"type": "namespace", "name": "sky", "description": "The sky.", "tools": TOOLS}
    fields = {
        "tools": [namespace],
        "tool_choice": "auto",
        "parallel_tool_calls": False,
        "reasoning": {"summary": "auto"},
        "store": False,
        "include": ["reasoning.encrypted_content"],
        "prompt_cache_key": "thread",
        "extra_body": {"client_metadata": {"a": "b"}},
    }
    flat_call = FORMATS["hermes"].write([("sky__weather", ARGUMENTS)])
    own_api.say(flat_call)
    *_, last = own_api.client.responses.create(input="hi", stream=True, **fields)
    Response.model_validate(last.response.to_dict())
    (call,) = last.response.output
    assert (call.namespace, call.name) == ("sky", "weather")
    own_api.client.responses.create(input=[call], **fields)
    assert flat_call in last_prompt(own_api) and "The sky." in last_prompt(own_api)


def test_a_call_that_was_cut_off_can_be_sent_back(own_api):
    own_api.say("Hello")
    call = {"type": "function_call", "call_id": "1", "name": "weather", "arguments": '{"ci'}
    own_api.client.responses.create(input=[call], tools=TOOLS)
    assert '"arguments": {"ci' in last_prompt(own_api)


def test_a_failure_in_a_stream_raises(api):
    api.engine.reset([api.engine.script[0], "it broke"])
    with pytest.raises(openai.APIError, match="it broke"):
        list(api.client.responses.create(input="hi", stream=True))


def test_an_overflow_has_its_code(api):
    with pytest.raises(openai.BadRequestError, match="prompt is too long") as caught:
        api.client.responses.create(input="word " * 100)
    assert (caught.value.code, caught.value.param) == ("context_length_exceeded", "input")


IMAGE = {"role": "user", "content": [{"type": "input_image", "image_url": "data:"}]}
NAMESPACE = {"type": "namespace", "name": "n", "tools": TOOLS * 100}


@pytest.mark.parametrize(
    ("fields", "param", "words"),
    [
        ({"tools": [*TOOLS, {"type": "web_search"}]}, "tools.1", "'web_search'"),
        ({"tools": [NAMESPACE | {"tools": [{"type": "mcp"}]}]}, "tools.0.tools.0", "'mcp'"),
        ({"tools": [NAMESPACE] * 11}, "tools", "1100 functions"),
        ({"tools": [{"type": "function"}]}, "tools.0.name", "required"),
        ({"tool_choice": {"type": "file_search"}}, "tool_choice", "named function"),
        ({"tool_choice": {"type": "function", "name": "f"}}, "tool_choice", "lacks"),
        ({"input": [IMAGE]}, "input.0.content.0", "'input_image'"),
        ({"input": [{"type": "mcp_call"}]}, "input.0", "'mcp_call'"),
        ({"input": [{"type": ["message"]}]}, "input.0", "type"),
        ({"input": [{"role": "user"}]}, "input.0.content", "required"),
        (
            {"input": [{"type": "reasoning", "encrypted_content": "x"}]},
            "input.0.encrypted_content",
            "not supported",
        ),
        ({"input": ["hi"]}, "input.0", "object"),
        ({"input": 3}, "input", "a string or a list"),
        ({"input": []}, "input", "empty"),
        ({"include": ["message.output_text.logprobs"]}, "include", "logprobs"),
        ({"text": {"format": {"type": "json_schema"}}}, "text.format.schema", "required"),
        ({"text": {"verbosity": "low"}}, "text.verbosity", "not supported"),
        ({"truncation": "auto"}, "truncation", "not supported"),
        ({"background": True}, "background", "not supported"),
        ({"conversation": "c"}, "conversation", "not supported"),
        ({"max_output_tokens": 0}, "max_output_tokens", "1"),
        ({"temperature": -1}, "temperature", "temperature"),
        ({"metadata": {"a": 1}}, "metadata", "strings"),
    ],
)
def test_a_refusal_names_the_field(api, fields, param, words):
    status, reply = api.call("/v1/responses", {"input": "hi", **fields})
    assert (status, reply["error"]["param"]) == (400, param)
    assert words in reply["error"]["message"] and not api.engine.added


def test_every_route_needs_the_key(api_with):
    api = api_with(api_key="secret")
    api.say("Hello")
    id = api.client.with_options(api_key="secret").responses.create(input="hi").id
    responses = api.client.responses
    for action in (responses.retrieve, responses.delete, lambda text: responses.create(input=text)):
        with pytest.raises(openai.AuthenticationError, match="API key"):
            action(id)


@pytest.mark.parametrize("stream", [False, True])
def test_a_disconnect_aborts_the_request(api, stream):
    api.say("Hello", end=False)
    connection = api.send("/v1/responses", json.dumps({"input": "hi", "stream": stream}))
    wait_until(lambda: api.engine.added)
    connection.close()
    wait_until(lambda: api.engine.aborted)
    assert api.engine.aborted == list(api.engine.added)
