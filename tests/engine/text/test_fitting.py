"""Conversations in any order of roles, through templates with the quirks of real ones."""

from functools import cache

import pytest
from transformers import AutoTokenizer

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.chats import (
    TEMPLATES,
    TOOLS,
    check_earlier_messages_stay,
    check_nothing_is_lost,
    prompt_text,
    random_conversation,
)

every_template = pytest.mark.parametrize("name", TEMPLATES)


@pytest.fixture(scope="module")
def with_template(tiny_model):
    return cache(lambda source: load_tokenizer(tiny_model, TEMPLATES.get(source, source)))


def chat(*turns):
    return [dict(zip(("role", "content"), turn.split(":"), strict=True)) for turn in turns]


def calling(content=""):
    call = {"id": "abcdefghi", "function": {"name": "edit_file", "arguments": {"text": "x"}}}
    result = {"role": "tool", "content": "Done.", "tool_call_id": "abcdefghi"}
    return [{"role": "assistant", "content": content, "tool_calls": [call]}, result]


@every_template
def test_every_message_reaches_the_prompt_and_stays_in_place(with_template, name):
    for seed in range(150):
        check_nothing_is_lost(with_template(name), *random_conversation(seed))
        check_earlier_messages_stay(with_template(name), *random_conversation(seed))


@every_template
def test_what_fits_renders_as_in_transformers(tiny_model, with_template, name):
    messages, tools = chat("user:a", "assistant:b", "user:c"), None
    if "tool_calls" in TEMPLATES[name]:
        messages, tools = chat("user:a") + calling(), TOOLS
    expected = AutoTokenizer.from_pretrained(tiny_model).apply_chat_template(
        messages, tools, chat_template=TEMPLATES[name], tokenize=False, add_generation_prompt=True
    )
    assert prompt_text(with_template(name), messages, tools) == expected


@pytest.mark.parametrize(
    ("name", "messages", "prompt"),
    [
        (
            "alternating roles",
            chat("developer:a", "developer:b", "user:c", "user:d"),
            "<user>a\n\nb\n\nc\n\nd$<assistant>",
        ),
        (
            "only the first system message",
            chat("system:a", "user:b", "system:c", "assistant:d", "system:e", "user:f"),
            "<system>a$<user>b\n\nc$<assistant>d$<user>e\n\nf$<assistant>",
        ),
        (
            "any role",
            chat("system:a", "user:b", "system:c", "user:d", "user:e"),
            "<system>a$<user>b$<system>c$<user>d$<user>e$<assistant>",
        ),
        (
            "no empty reply",
            chat("user:a") + calling() + chat("user:b", "assistant:", "user:c"),
            '[USER]a[/USER][TOOL_CALLS]edit_file[ARGS]{"text": "x"}$[RESULT]Done.'
            "[USER]b[/USER]$[USER]c[/USER]",
        ),
        (
            "a line break before each call",
            chat("user:a") + calling("Editing.\n")[:1],
            '<user>a$<assistant>Editing.\n<tool_call>\n{"name": "edit_file", "arguments": '
            '{"text": "x"}}\n</tool_call>$<assistant>',
        ),
    ],
)
def test_only_what_must_is_changed(with_template, name, messages, prompt):
    tokenizer = with_template(name)
    assert prompt_text(tokenizer, messages) == prompt.replace("$", tokenizer.eos_token)


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("{{ m.reasoning_content }}|{{ m.content }}", "|aHm.|b"),
        ("{{ m.thinking }}|{{ m.content }}", "|aHm.|b"),
        ("{# [THINK] #}|{{ m.content }}", "|a|[THINK]Hm.[/THINK]b"),
        ("|{{ m.content.split('</think>')[-1] }}", "|a|b"),
    ],
)
def test_past_reasoning_takes_the_form_that_the_template_reads(with_template, shown, expected):
    messages = [*chat("user:a"), {"role": "assistant", "content": "b", "reasoning": "Hm."}]
    source = "{% for m in messages %}" + shown + "{% endfor %}"
    assert prompt_text(with_template(source), messages) == expected


def test_a_message_that_cannot_be_shown_is_refused_by_name(with_template):
    tokenizer = with_template("{% for m in messages[-5:] %}{{ m.content }}{% endfor %}")
    messages = chat("user:The first", *["assistant:b", "user:c"] * 3)
    assert prompt_text(tokenizer, messages[:5]) == "The firstbcbc"
    with pytest.raises(InvalidRequestError, match="drops or moves this user message: The first"):
        prompt_text(tokenizer, messages)


@pytest.mark.parametrize("kind", ["image_url", "file"])
def test_a_note_stands_for_an_attachment_only_in_a_result(with_template, kind):
    tokenizer, parts = with_template("any role"), [{"type": "text", "text": "See"}, {"type": kind}]
    assert "See\n[A" in prompt_text(tokenizer, [{"role": "tool", "content": parts}])
    with pytest.raises(InvalidRequestError, match=kind):
        prompt_text(tokenizer, [{"role": "user", "content": parts}])


@pytest.mark.parametrize("rest", ["", "Help."])
def test_the_line_that_changes_in_every_request_is_dropped(with_template, rest):
    tokenizer = with_template("any role")
    billed = [{"role": "system", "content": f"x-anthropic-billing-header: 1\n{rest}"}]
    plain = chat(f"system:{rest}") if rest else []
    assert prompt_text(tokenizer, billed + chat("user:a")) == prompt_text(
        tokenizer, plain + chat("user:a")
    )
