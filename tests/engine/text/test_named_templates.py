"""A model with several chat templates, of which `tool_use` is for chats with tools."""

import shutil

import pytest
from transformers import AutoTokenizer

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.requests import Chat
from klpm.engine.protocol import EngineInfo
from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.models import CHAT_TEMPLATE, edit_json, save_as_gguf

TOOL_USE = (
    "{{ tools | tojson }}{% for m in messages %}{{ m.content }}{% for call in m.tool_calls %}"
    "[TOOL_CALLS]{{ call.function.name }}[ARGS]{{ call.function.arguments | tojson }}"
    "{% endfor %}{% endfor %}"
)
TEMPLATES = {"default": CHAT_TEMPLATE, "tool_use": TOOL_USE, "rag": "unused"}
CHAT = [{"role": "user", "content": "Hello"}]
TOOLS = [{"type": "function", "function": {"name": "look"}}]


@pytest.mark.parametrize("layout", ["files", "settings", "gguf"])
def test_the_template_is_chosen_as_in_transformers(tiny_model, tmp_path, layout):
    oracle = AutoTokenizer.from_pretrained(tiny_model)
    oracle.chat_template = TEMPLATES
    path = shutil.copytree(tiny_model, tmp_path / "model")
    if layout == "files":
        oracle.save_pretrained(path)
    elif layout == "settings":
        listed = [{"name": name, "template": text} for name, text in TEMPLATES.items()]
        edit_json(path / "tokenizer_config.json", chat_template=listed)
    else:
        metadata = {"tokenizer.chat_template.tool_use": TOOL_USE}
        path = save_as_gguf(path, tmp_path / "model.gguf", metadata=metadata)
    ours = load_tokenizer(path)
    for tools in (None, TOOLS):
        assert ours.encode_chat(CHAT, tools=tools) == oracle.apply_chat_template(
            CHAT, tools=tools, add_generation_prompt=True, return_dict=False
        )
    assert ours.tool_format("auto") == FORMATS["mistral"]
    replaced = load_tokenizer(
        path, "{{ tools[0].function.name if tools }}{{ messages[0].content }}"
    )
    assert replaced.decode(replaced.encode_chat(CHAT, tools=TOOLS)) == "lookHello"


def test_a_file_for_tools_leaves_the_default_in_the_settings(tiny_model, tokenizer, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    (folder / "additional_chat_templates").mkdir()
    (folder / "additional_chat_templates/tool_use.jinja").write_text(TOOL_USE)
    assert load_tokenizer(folder).encode_chat(CHAT) == tokenizer.encode_chat(CHAT)


def test_a_broken_template_for_tools_spares_other_chats(tiny_model, tokenizer, tmp_path):
    metadata = {"tokenizer.chat_template.tool_use": "{% if"}
    ours = load_tokenizer(save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata=metadata))
    info = EngineInfo("none", "cpu", "float32", 320, 512, 512, 16)
    encode = Frontend(tokenizer=ours, info=info, eos_token_ids=[]).encode
    options = {"add_special_tokens": False, "token_limit": None}
    assert encode(Chat(messages=CHAT), **options) == tokenizer.encode_chat(CHAT)
    with pytest.raises(InvalidRequestError, match="template is invalid"):
        encode(Chat(messages=CHAT, tools=TOOLS), **options)


def test_a_template_that_needs_parameters_takes_a_tool_without_any(tiny_model):
    template = (
        "{% for t in tools %}{{ t.function.name }}{{ t.function.parameters.type }}{% endfor %}"
        "{{ messages[0].content }}"
    )
    ours = load_tokenizer(tiny_model, template)
    assert ours.decode(ours.encode_chat(CHAT, tools=TOOLS)) == "lookobjectHello"
