"""A model that thinks and calls functions, from its tokens to the SDK and back into a prompt."""

import random

import pytest
from openai.types.responses import Response

from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer

TEMPLATE = """\
{% if tools %}{{ tools | tojson }}{% endif %}
{% for message in messages %}
<|im_start|>{{ message.role }}
{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}
{{ message.content }}
{% for call in message.tool_calls %}
<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>
{% endfor %}
<|im_end|>
{% endfor %}
{% if add_generation_prompt %}
<|im_start|>assistant
{% if enable_thinking is false %}<think></think>{% endif %}
{% endif %}
"""
FUNCTION = {"name": "weather", "parameters": {"type": "object"}, "strict": False}
TOOLS = [{"type": "function", **FUNCTION}]
ARGUMENTS = '{"city": "Málaga"}'
CALL = FORMATS["hermes"].write([("weather", ARGUMENTS)])
THOUGHT = f"Perhaps {CALL} helps."
REPLY = f"<think>{THOUGHT}</think>Looking.{CALL}"


@pytest.fixture(scope="module")
def thinking_tokenizer(demo_gguf):
    return load_tokenizer(str(demo_gguf), TEMPLATE)


@pytest.fixture
def api(api_with, thinking_tokenizer):
    api = api_with(thinking_tokenizer)
    api.say(REPLY)
    return api


def last_prompt(api):
    token_ids = memoryview(api.engine.last.prompt).cast("i").tolist()
    return api.tokenizer.decode(token_ids, skip_special_tokens=False)


def text_of(item):
    return item.arguments if item.type == "function_call" else item.content[0].text


def test_reasoning_is_an_item_and_returns_to_the_prompt_as_in_chat(api):
    question = {"role": "user", "content": "Weather?"}
    first = api.client.responses.create(input=[question], tools=TOOLS)
    assert [(item.type, text_of(item)) for item in first.output] == [
        ("reasoning", THOUGHT),
        ("message", "Looking."),
        ("function_call", ARGUMENTS),
    ]
    assert 0 < first.usage.output_tokens_details.reasoning_tokens < first.usage.output_tokens

    id = first.output[-1].call_id
    past = {
        "role": "assistant",
        "reasoning_content": THOUGHT,
        "content": "Looking.",
        "tool_calls": [{"id": id, "function": {"name": "weather", "arguments": ARGUMENTS}}],
    }
    api.client.chat.completions.create(
        model="scripted",
        messages=[question, past, {"role": "tool", "tool_call_id": id, "content": "sun"}],
        tools=[{"type": "function", "function": FUNCTION}],
    )
    expected = api.engine.last.prompt
    assert THOUGHT in last_prompt(api)
    result = {"type": "function_call_output", "call_id": id, "output": "sun"}
    api.client.responses.create(input=[question, *first.output, result], tools=TOOLS)
    assert api.engine.last.prompt == expected
    api.client.responses.create(input=[result], previous_response_id=first.id, tools=TOOLS)
    assert api.engine.last.prompt == expected


def test_an_effort_of_none_turns_thinking_off(api):
    api.say("Hello")
    for effort in ("none", "low"):
        api.client.responses.create(input="hi", reasoning={"effort": effort})
        assert ("<think></think>" in last_prompt(api)) == (effort == "none")


def test_a_stream_equals_the_whole_reply_wherever_it_is_cut_off(api):
    responses = api.client.responses
    length = len(api.engine.script)
    cut_kinds = set()
    for limit in [*random.Random(0).sample(range(1, length), 25), length]:
        fields = {"input": "hi", "tools": TOOLS, "max_output_tokens": limit}
        whole = Response.model_validate(responses.create(**fields).to_dict())
        assert whole.status == ("incomplete" if limit < length else "completed")
        with responses.stream(model="scripted", **fields) as stream:
            events = list(stream)
        texts = [""] * len(whole.output)
        for event in events:
            if event.type.endswith(".delta"):
                texts[event.output_index] += event.delta
        assert texts == [text_of(item) for item in whole.output]
        streamed = events[-1].response
        assert [item.status for item in streamed.output] == [item.status for item in whole.output]
        assert streamed.usage.to_dict() == whole.usage.to_dict()
        cut_kinds |= {item.type for item in whole.output if item.status == "incomplete"}
        responses.create(previous_response_id=whole.id, **fields)
    assert cut_kinds == {"reasoning", "message", "function_call"}
