import json

import pytest

from klpm.engine.text.replies.tool_calls import FORMATS

HI = [{"role": "user", "content": "hi"}]
TOOLS = [{"type": "function", "function": {"name": "weather", "parameters": {"type": "object"}}}]
CALL = FORMATS["hermes"].write([("weather", '{"city": "Málaga"}')])


def chat(api, **fields):
    return api.call("/v1/chat/completions", {"messages": HI, "tools": TOOLS, **fields})


def streamed_calls(choices):
    calls = []
    for entry in [entry for choice in choices for entry in choice["delta"].get("tool_calls", ())]:
        if "id" in entry:
            assert (entry["index"], entry["type"]) == (len(calls), "function")
            calls.append(entry["function"])
        else:
            calls[entry["index"]]["arguments"] += entry["function"]["arguments"]
    return calls


def test_streamed_calls_equal_the_unstreamed_ones(own_api):
    own_api.say(*CALL, "\n", *CALL)
    (whole,) = chat(own_api)[1]["choices"]
    choices = [chunk["choices"][0] for chunk in chat(own_api, stream=True)[1]]
    calls = [call["function"] for call in whole["message"]["tool_calls"]]
    assert streamed_calls(choices) == calls
    assert [json.loads(call["arguments"]) for call in calls] == [{"city": "Málaga"}] * 2
    assert whole["finish_reason"] == choices[-1]["finish_reason"] == "tool_calls"
    assert whole["message"]["content"] is whole["message"]["refusal"] is None


def test_a_call_that_is_cut_off_or_not_allowed_is_text(own_api):
    own_api.say(CALL)
    assert (
        chat(own_api, stream=True, max_tokens=20)[1][-1]["choices"][0]["finish_reason"] == "length"
    )
    message = chat(own_api, max_tokens=20)[1]["choices"][0]["message"]
    assert "tool_calls" not in message and "arguments" in message["content"]
    assert CALL.startswith(message["content"])
    assert chat(own_api, tool_choice="none")[1]["choices"][0]["message"]["content"] == CALL


@pytest.mark.parametrize("stream", [False, True])
def test_llama3_json_calls(api_with, stream):
    api = api_with(tool_call_parser="llama3_json")

    def reply_to(text):
        api.say(text)
        status, reply = chat(api, stream=stream)
        assert status == 200, reply
        choices = [chunk["choices"][0] for chunk in reply] if stream else reply["choices"]
        messages = [choice["delta" if stream else "message"] for choice in choices]
        content = "".join(message["content"] or "" for message in messages)
        calls = [call["function"] for one in messages for call in one.get("tool_calls", ())]
        calls = streamed_calls(choices) if stream else calls
        return content, calls, choices[-1]["finish_reason"]

    call = '{"name": "weather", "parameters": {"city": "Málaga"}}'
    function = {"name": "weather", "arguments": '{"city": "Málaga"}'}
    assert reply_to(call) == ("", [function], "tool_calls")
    # Llama 3's template could not take a message with two calls back.
    assert reply_to(f"{call}; {call}") == ("", [function], "tool_calls")
    for text in ("Sunny.", '{"name": "weather"}', f"Try {call}", CALL):
        assert reply_to(text) == (text, [], "stop")


def test_a_null_in_a_tool_schema_reaches_the_grammar(own_api):
    own_api.say("Hello")
    function = {"name": "weather", "parameters": {"properties": {"city": {"const": None}}}}
    chat(own_api, tools=[{"type": "function", "function": function}], tool_choice="required")
    assert '"const":null' in own_api.engine.last.sampling.grammar.replace("\\", "")


def test_a_template_without_tools_still_shows_them_and_past_calls(own_api):
    call = {"id": "1", "function": {"name": "weather", "arguments": '{"city": "M\\u00e1laga"}'}}
    messages = [
        {"role": "developer", "content": "Be brief."},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "content": "sunny", "tool_call_id": "1"},
    ]
    tokens = own_api.call("/tokenize", {"messages": messages, "tools": TOOLS})[1]["tokens"]
    prompt = own_api.call("/detokenize", {"tokens": tokens})[1]["prompt"]
    assert prompt.startswith("<|im_start|>system\nBe brief.\n\nYou can call")
    assert CALL in prompt and "sunny" in prompt and "None" not in prompt


@pytest.mark.parametrize(
    "fields",
    [
        {"tool_choice": {"type": "function", "function": {"name": "other"}}},
        {"tool_choice": "required", "tools": []},
        {"tool_choice": "any"},
        {"tools": TOOLS * 2},
        {"tools": TOOLS * 1025},
        {"min_tokens": 1, "tool_choice": "required"},
        {"top_logprobs": 2},
        {"chat_template_kwargs": {"messages": []}},
        {"reasoning_effort": "some"},
        {"continue_final_message": True, "add_generation_prompt": True},
        {"prompt_logprobs": 1, "stream": True},
    ],
)
def test_a_bad_combination_is_named(own_api, fields):
    status, reply = chat(own_api, **fields)
    assert (status, reply["error"]["param"]) == (400, next(iter(fields)))
