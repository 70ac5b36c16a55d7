"""Has a real model choose a tool and use its result, through the openai and anthropic SDKs.

PYTHONPATH=tests python tests/e2e/chosen_tools.py ibm-granite/granite-3.1-1b-a400m-instruct
"""

import json
import sys

import anthropic
import openai

from support.server import running_server

QUESTION = {"role": "user", "content": "What is the weather like in Boston right now?"}
NAME, DESCRIPTION = "get_current_weather", "Get the current weather"
CITY = {"type": "string", "description": "The name of the city"}
SCHEMA = {"type": "object", "properties": {"city": CITY}, "required": ["city"]}
RESULT = '{"temperature": 17, "unit": "celsius", "sky": "hail"}'


def through_chat(url):
    """Returns the call's arguments, the answer, and the second prompt's cached tokens."""
    function = {"name": NAME, "description": DESCRIPTION, "parameters": SCHEMA}
    fields = {"model": "model", "tools": [{"type": "function", "function": function}]}
    fields |= {"temperature": 0, "max_tokens": 100}
    create = openai.OpenAI(base_url=f"{url}/v1", api_key="none").chat.completions.create
    first = create(messages=[QUESTION], **fields)
    reply = first.choices[0].message
    assert reply.tool_calls, reply.content
    (call,) = reply.tool_calls
    result = {"role": "tool", "tool_call_id": call.id, "content": RESULT}
    second = create(messages=[QUESTION, reply, result], **fields)
    cached = second.usage.prompt_tokens_details.cached_tokens
    answer = second.choices[0].message.content
    return json.loads(call.function.arguments), answer, f"{cached} of {first.usage.total_tokens}"


def through_messages(url):
    tool = {"name": NAME, "description": DESCRIPTION, "input_schema": SCHEMA}
    fields = {"model": "model", "tools": [tool], "max_tokens": 100}
    fields["extra_body"] = {"temperature": 0, "cache_salt": "its own"}
    create = anthropic.Anthropic(base_url=url, api_key="none").messages.create
    first = create(messages=[QUESTION], **fields)
    assert first.stop_reason == "tool_use", first.content
    call = first.content[-1]
    result = {"type": "tool_result", "tool_use_id": call.id, "content": RESULT}
    turns = [{"role": "assistant", "content": first.content}, {"role": "user", "content": [result]}]
    second = create(messages=[QUESTION, *turns], **fields)
    earlier = first.usage.input_tokens + first.usage.output_tokens
    cached = second.usage.cache_read_input_tokens
    return call.input, second.content[-1].text, f"{cached} of {earlier}"


if __name__ == "__main__":
    with running_server(sys.argv[1], "--served-model-name", "model") as server:
        for round_trip in (through_chat, through_messages):
            arguments, answer, cached = round_trip(server.url)
            print(f"{round_trip.__name__}: {arguments}, {answer!r}, {cached} earlier tokens cached")
            assert "Boston" in arguments["city"] and "17" in answer
