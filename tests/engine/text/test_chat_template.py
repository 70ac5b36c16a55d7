import json
import shutil

import pytest
from transformers import AutoTokenizer

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.models import CHAT_TEMPLATE, edit_json

HI = [{"role": "user", "content": "hi"}]
TOOL_TEMPLATE = """\
{{ bos_token }}{{ strftime_now('%Y') | length }} {{ style }}
{% if tools is not none %}
    {{ tools | tojson(indent=2) }}
{% endif %}
{% set seen = namespace(count=0) %}
{% for message in messages %}
    {% if message.role == 'skip' %}{% continue %}{% endif %}
    {% set seen.count = seen.count + 1 %}
    {% if 'tool_calls' in message %}
        {% generation %}{{ message.tool_calls[0].function | tojson }}{% endgeneration %}
    {% endif %}
{{ seen.count }} {{ message.role }}: {{ message.content }}
{% endfor %}
{% if add_generation_prompt %}assistant:{% endif %}
"""


@pytest.fixture
def folder(tiny_model, tmp_path):
    """A model without a chat template."""
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    edit_json(folder / "tokenizer_config.json", chat_template=...)
    return folder


@pytest.mark.parametrize("tools", [None, [{"type": "function", "function": {"name": "<é>"}}]])
@pytest.mark.parametrize("add_generation_prompt", [False, True])
def test_a_replayed_tool_call_renders_as_in_transformers(tiny_model, tools, add_generation_prompt):
    def chat(arguments, **nulls):
        call = {"type": "function", "function": {"name": "weather", "arguments": arguments}}
        return [
            *HI,
            {"role": "skip", "content": "unseen"},
            {"role": "assistant", "tool_calls": [call], **nulls},
            {"role": "tool", "content": "sunny", **dict.fromkeys(["tool_calls"] * len(nulls))},
        ]

    arguments = {"city": "Málaga", "at": "<noon>"}
    options = {"tools": tools, "add_generation_prompt": add_generation_prompt}
    expected = AutoTokenizer.from_pretrained(tiny_model).apply_chat_template(
        chat(arguments), chat_template=TOOL_TEMPLATE, return_dict=False, style="terse", **options
    )
    ours = load_tokenizer(tiny_model, TOOL_TEMPLATE)
    ids = ours.encode_chat(
        chat(json.dumps(arguments), content=None), template_kwargs={"style": "terse"}, **options
    )
    assert ids == expected
    assert "Málaga" in ours.decode(ids) and "None" not in ours.decode(ids)


@pytest.mark.parametrize("role", ["system", "user", "assistant", "tool"])
def test_text_parts_read_as_a_string(tokenizer, role):
    part = {"type": "text", "text": "hi"}
    for parts, text in (([part], "hi"), ([part, part], "hi\nhi"), (None, "")):
        expected = tokenizer.encode_chat([{"role": role, "content": text}])
        assert tokenizer.encode_chat([{"role": role, "content": parts}]) == expected


@pytest.mark.parametrize(
    ("messages", "word"),
    [
        ([], "at least one"),
        ("hi", "a list"),
        (["hi"], "role"),
        ([{"content": "hi"}], "role"),
        ([{"role": "user", "content": 3}], "content"),
        ([{"role": "user", "content": [{"type": "text"}]}], "no text"),
        ([{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}], "image_url"),
        ([{"role": "assistant", "tool_calls": [{"function": {"arguments": "{"}}]}], "tool_calls"),
        ([{"role": "assistant", "tool_calls": 3}], "tool_calls"),
    ],
)
def test_malformed_messages_are_refused(tokenizer, messages, word):
    with pytest.raises(InvalidRequestError, match=word) as caught:
        tokenizer.encode_chat(messages)
    assert caught.value.param == "messages"


@pytest.mark.parametrize(
    ("template", "word"),
    [
        ("{{ raise_exception('roles must\nalternate') }}", "roles must alternate"),
        ("{{ messages[0].content + 1 }}", "concatenate"),
        ("{{ messages.__class__.__name__ }}", "unsafe"),
        ("{{ messages.append(1) }}", "unsafe"),
        ("{% if %}", "template is invalid"),
        (None, "no chat template"),
    ],
)
def test_a_failing_template_refuses_chat_but_not_text(folder, tokenizer, template, word):
    edit_json(folder / "tokenizer_config.json", chat_template=template)
    ours = load_tokenizer(folder)
    with pytest.raises(InvalidRequestError, match=word):
        ours.encode_chat(HI)
    assert ours.encode("hi") == tokenizer.encode("hi")


def test_the_template_is_found_wherever_it_is_saved(folder, tokenizer):
    named = [{"name": "rag", "template": "no"}, {"name": "default", "template": CHAT_TEMPLATE}]
    edit_json(folder / "tokenizer_config.json", chat_template=named)
    assert load_tokenizer(folder).encode_chat(HI) == tokenizer.encode_chat(HI)
    edit_json(folder / "tokenizer_config.json", chat_template="outdated")
    (folder / "chat_template.jinja").write_text(CHAT_TEMPLATE)
    assert load_tokenizer(folder).encode_chat(HI) == tokenizer.encode_chat(HI)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_option_names_a_file(tiny_model, tmp_path, encoding):
    file = tmp_path / "my template.jinja"
    file.write_text("é\n{{ messages[0].content }}", encoding=encoding, newline="\r\n")
    ours = load_tokenizer(tiny_model, str(file))
    assert ours.decode(ours.encode_chat(HI)) == "é\nhi"


def test_a_bad_option_fails_at_start(tiny_model, tmp_path):
    (tmp_path / "empty.jinja").write_text("\n")
    with pytest.raises(StartupError, match="the chat template is empty"):
        load_tokenizer(tiny_model, str(tmp_path / "empty.jinja"))
    with pytest.raises(StartupError, match=r"missing\.jinja: No such file"):
        load_tokenizer(tiny_model, "missing.jinja")
    with pytest.raises(StartupError, match="--chat-template: line 2"):
        load_tokenizer(tiny_model, "a\n{% if %}")
