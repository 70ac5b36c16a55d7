"""What the model reads: the same prompt as in chat completions, with thinking and prefills."""

import pytest

from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer

# It prints everything that a template can read, so that no difference between two APIs is hidden.
TEMPLATE = """\
{% if tools %}{{ tools | tojson }}
{% endif %}
{% for message in messages %}
<|im_start|>{{ message.role }}{{ message.tool_call_id }}
{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}
{{ message.content }}
{%- for call in message.tool_calls %}
<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>
{%- endfor %}
<|im_end|>
{% endfor %}
{% if add_generation_prompt %}
<|im_start|>assistant
{% if enable_thinking is false %}<think></think>{% endif %}
{% endif %}
"""
HI = [{"role": "user", "content": "hi"}]
ASK = {"model": "scripted", "max_tokens": 500}
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}}
WEATHER = {"strict": False, "input_schema": SCHEMA, "description": "Now.", "name": "weather"}
CALL = FORMATS["hermes"].write([("weather", '{"city": "Málaga"}')])


@pytest.fixture(scope="module")
def thinking_tokenizer(demo_gguf):
    return load_tokenizer(str(demo_gguf), TEMPLATE)


@pytest.fixture
def api(api_with, thinking_tokenizer):
    api = api_with(thinking_tokenizer)
    api.say("Hello")
    return api


def last_prompt(api):
    token_ids = memoryview(api.engine.last.prompt).cast("i")
    return api.tokenizer.decode(token_ids, skip_special_tokens=False)


def texts(*strings):
    return [{"type": "text", "text": string} for string in strings]


def test_a_conversation_gives_the_same_tokens_as_in_chat_completions(api, sdk_for):
    function = {"name": "weather", "arguments": '{"city":"Málaga"}'}
    tool = {"name": "weather", "description": "Now.", "parameters": SCHEMA, "strict": False}
    api.client.chat.completions.create(
        **ASK,
        tools=[{"type": "function", "function": tool}],
        messages=[
            {"role": "system", "content": texts("Be brief.", "Be kind.")},
            {"role": "user", "content": texts("hi", "Weather?")},
            {
                "role": "assistant",
                "reasoning_content": "Look it up.",
                "content": "Wait.",
                "tool_calls": [{"id": "a", "type": "function", "function": function}],
            },
            {"role": "tool", "tool_call_id": "a", "content": texts("Sun", "Wind")},
            {"role": "user", "content": "And?"},
            {"role": "system", "content": "It is late."},
        ],
    )
    expected = api.engine.last
    assert "Look it up." in last_prompt(api)

    reply = [
        {"type": "redacted_thinking", "data": "sealed"},
        {"type": "thinking", "thinking": "Look it up.", "signature": "another server's"},
        *texts("Wait."),
        {"type": "tool_use", "id": "a", "name": "weather", "input": {"city": "Málaga"}},
    ]
    result = {"type": "tool_result", "tool_use_id": "a", "content": texts("Sun", "Wind")}
    conversation = {
        "tools": [WEATHER],
        "system": texts("Be brief.", "Be kind."),
        "messages": [
            *HI,
            {"role": "user", "content": "Weather?"},
            {"role": "assistant", "content": reply},
            {"role": "user", "content": [result, *texts("And?")]},
            {"role": "system", "content": "It is late."},
        ],
    }
    messages = sdk_for(api).messages
    messages.create(**ASK, **conversation)
    assert api.engine.last is not expected and api.engine.last.prompt == expected.prompt
    count = messages.count_tokens(model="scripted", **conversation)
    assert count.input_tokens == expected.prompt_length


@pytest.mark.parametrize("display", ["summarized", "omitted"])
def test_thinking_is_a_block_that_comes_back_in_the_next_prompt(api, sdk_for, display):
    messages = sdk_for(api).messages
    fields = {**ASK, "tools": [WEATHER], "thinking": {"type": "adaptive", "display": display}}
    thought = f"Maybe {CALL}"
    api.say(f"<think>{thought}</think>", "No need.")
    whole = messages.create(**fields, messages=HI)
    with messages.stream(**fields, messages=HI) as stream:
        streamed = stream.get_final_message()
    assert streamed.model_dump(exclude={"id"}) == whole.model_dump(exclude={"id"})

    thinking, answer = whole.content
    assert thinking.thinking == (thought if display == "summarized" else "")
    assert (answer.text, whole.stop_reason) == ("No need.", "end_turn")
    assert 0 < whole.usage.output_tokens_details.thinking_tokens < whole.usage.output_tokens

    history = [*HI, {"role": "assistant", "content": streamed.content}, *HI]
    messages.create(**fields, messages=history)
    assert f"<think>{thought}</think>No need." in last_prompt(api)


def test_thinking_is_off_only_if_the_request_says_so(api, sdk_for):
    for fields, is_off in [
        ({}, False),
        ({"thinking": {"type": "enabled", "budget_tokens": 1024}}, False),
        ({"thinking": {"type": "disabled"}, "output_config": {"effort": "low"}}, True),
        ({"extra_body": {"chat_template_kwargs": {"enable_thinking": False}}}, True),
    ]:
        sdk_for(api).messages.create(**ASK, messages=HI, **fields)
        assert last_prompt(api).endswith("<think></think>") == is_off


def test_a_final_assistant_message_is_a_prefill(api, sdk_for):
    messages = sdk_for(api).messages
    api.say(" blue.")
    reply = messages.create(**ASK, messages=[*HI, {"role": "assistant", "content": "The sky is"}])
    assert last_prompt(api).endswith("<|im_start|>assistant\nThe sky is")
    assert [block.text for block in reply.content] == [" blue."]

    messages.create(**ASK, messages=[*HI, {"role": "assistant", "content": ""}])
    assert last_prompt(api).endswith("hi<|im_end|>\n<|im_start|>assistant\n")
