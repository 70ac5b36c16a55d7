"""One conversation is one prompt in every dialect, so they all share the prefix cache."""

import json
from array import array

import pytest

from klpm.engine.text.tokenizer.tokenizer import load_tokenizer

# It shows all that a dialect could change: the order of a tool's keys, call ids and old reasoning.
TEMPLATE = """
{%- for tool in tools or [] %}[tool]{{ tool | tojson }}{% endfor %}
{%- for message in messages %}[{{ message.role }}{{ message.tool_call_id or '' }}]
    {%- if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}
    {{- message.content or '' }}
    {%- for call in message.tool_calls or [] %}
        {{- '<tool_call>{"name": "' ~ call.function.name ~ '", "arguments": ' }}
        {{- call.function.arguments | tojson }}}</tool_call>
    {%- endfor %}<|im_end|>
{%- endfor %}
{%- if add_generation_prompt %}[assistant]{% endif %}"""

SYSTEM = "Be brief."
QUESTION = "Is Málaga warmer than Oslo?"
THOUGHT = "I need both."
REMARK = "Let me look."
CALLS = [("call_1", {"city": "Málaga"}, "31 degrees"), ("call_2", {"city": "Oslo"}, "12 degrees")]
LAST_THOUGHT = "The first is higher."
ANSWER = "It is."
FOLLOW_UP = "By how much?"
FUNCTION = {"name": "weather", "description": "Gives the temperature."}
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}


def chat_body():
    calls = [
        {
            "id": id,
            "type": "function",
            "function": {"name": "weather", "arguments": json.dumps(arguments)},
        }
        for id, arguments, _ in CALLS
    ]
    messages = [
        {"role": "system", "content": SYSTEM},
        {"role": "user", "content": QUESTION},
        {"role": "assistant", "reasoning": THOUGHT, "content": REMARK, "tool_calls": calls},
        *({"role": "tool", "tool_call_id": id, "content": result} for id, _, result in CALLS),
        {"role": "assistant", "reasoning": LAST_THOUGHT, "content": ANSWER},
        {"role": "user", "content": FOLLOW_UP},
    ]
    tool = {"type": "function", "function": FUNCTION | {"parameters": SCHEMA}}
    return {"messages": messages, "tools": [tool]}


def responses_body():
    def reasoning(text):
        content = [{"type": "reasoning_text", "text": text}]
        return {"type": "reasoning", "summary": [], "content": content}

    def said(text):
        return {"role": "assistant", "content": [{"type": "output_text", "text": text}]}

    calls = [
        {"type": "function_call", "call_id": id, "name": "weather", "arguments": json.dumps(given)}
        for id, given, _ in CALLS
    ]
    results = [
        {"type": "function_call_output", "call_id": id, "output": result} for id, _, result in CALLS
    ]
    items = [
        {"role": "user", "content": [{"type": "input_text", "text": QUESTION}]},
        reasoning(THOUGHT),
        said(REMARK),
        *calls,
        *results,
        reasoning(LAST_THOUGHT),
        said(ANSWER),
        {"role": "user", "content": FOLLOW_UP},
    ]
    tool = {"type": "function", **FUNCTION, "parameters": SCHEMA}
    return {"instructions": SYSTEM, "input": items, "tools": [tool]}


def messages_body():
    def turn(thought, text, *calls):
        thinking = {"type": "thinking", "thinking": thought, "signature": ""}
        return {"role": "assistant", "content": [thinking, {"type": "text", "text": text}, *calls]}

    calls = [
        {"type": "tool_use", "id": id, "name": "weather", "input": arguments}
        for id, arguments, _ in CALLS
    ]
    results = [
        {"type": "tool_result", "tool_use_id": id, "content": result} for id, _, result in CALLS
    ]
    messages = [
        {"role": "user", "content": QUESTION},
        turn(THOUGHT, REMARK, *calls),
        {"role": "user", "content": results},
        turn(LAST_THOUGHT, ANSWER),
        {"role": "user", "content": FOLLOW_UP},
    ]
    return {
        "system": [{"type": "text", "text": SYSTEM, "cache_control": {"type": "ephemeral"}}],
        "messages": messages,
        "tools": [FUNCTION | {"input_schema": SCHEMA}],
        "max_tokens": 8,
    }


def prompt_of(api, path, body):
    api.say("Much.")
    status, reply = api.call(path, {"model": "scripted", **body})
    assert status == 200, reply
    return array("i", api.engine.last.prompt).tolist()


@pytest.mark.parametrize("template", [TEMPLATE, None], ids=["with tools and reasoning", "demo"])
def test_a_conversation_is_the_same_prompt_in_every_dialect(api_with, demo_gguf, template):
    tokenizer = load_tokenizer(demo_gguf, template)
    api = api_with(tokenizer)
    prompt = prompt_of(api, "/v1/chat/completions", chat_body())
    assert prompt_of(api, "/v1/responses", responses_body()) == prompt
    assert prompt_of(api, "/v1/messages", messages_body()) == prompt

    # Prompts would also agree if every dialect dropped the same part.
    text = tokenizer.decode(prompt)
    assert SYSTEM in text and FUNCTION["description"] in text
    parts = [QUESTION, THOUGHT, REMARK, '"Málaga"', '"Oslo"', "31 degrees", "12 degrees"]
    parts += [LAST_THOUGHT, ANSWER, FOLLOW_UP]
    if template is None:
        parts = [part for part in parts if part not in (THOUGHT, LAST_THOUGHT)]
    positions = [text.index(part) for part in parts]
    assert positions == sorted(positions)
