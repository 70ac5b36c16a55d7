"""Finds a model's tokenizer, special tokens and chat template on disk.

The files are read directly: transformers' AutoTokenizer takes seconds to import, with torch.
tokenizer.json alone says how text is split and which tokens are put around it. So the settings
that repeat it, such as `add_bos_token`, are idle, as are those for padding and truncation.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from jinja2 import TemplateSyntaxError

from klpm.engine.errors import StartupError
from klpm.engine.loading.gguf.header import GgufHeader, read_gguf_header
from klpm.engine.text.chat.template import ChatTemplate
from klpm.engine.text.tokenizer.definition import Definition, Encoder
from klpm.engine.text.tokenizer.gguf import tokenizer_from_gguf
from klpm.engine.user_files import read_json_object, read_text

_TEMPLATE_FILES = {
    "default": "chat_template.jinja",
    "tool_use": "additional_chat_templates/tool_use.jinja",
}
_TOKEN_FLAGS = ("single_word", "lstrip", "rstrip", "normalized", "special")


@dataclass(frozen=True, kw_only=True)
class TokenizerFiles:
    definition: Definition
    encoder: Encoder
    named_tokens: dict[str, str]
    """`bos_token`, `eos_token` and the like."""
    chat_templates: dict[str, str]
    """By name. `tool_use` is for a chat with tools, and `default` for any other."""
    vocab_size: int | None = None
    """Set if the file gives it, since the encoder is slow to list its tokens."""


def read_tokenizer_files(path: Path, header: GgufHeader | None = None) -> TokenizerFiles | None:
    """None if the folder or GGUF file has no tokenizer."""
    file = path / "tokenizer.json" if path.is_dir() else path
    with _naming_errors(file):
        if path.is_dir():
            if not file.exists():
                return None
            definition = msgspec.json.decode(read_text(file), type=Definition)
            if definition.version != "1.0":
                raise ValueError(f"version {definition.version!r} is not supported, only '1.0'")
            settings, vocab_size = _read_settings(path), None
            settings_file = path / "tokenizer_config.json"
        else:
            metadata = (header or read_gguf_header(path)).metadata
            if "tokenizer.ggml.tokens" not in metadata:
                return None
            definition, settings, vocab_size = tokenizer_from_gguf(metadata)
            settings_file = path
    with _naming_errors(settings_file):
        if settings.get("split_special_tokens"):
            raise ValueError("split_special_tokens is not supported")
        named_tokens = _named_tokens(settings)
        _add_declared_tokens(definition, settings, named_tokens)
        chat_templates = _chat_templates(settings)
    with _naming_errors(file):
        encoder = Encoder(definition)
    return TokenizerFiles(
        definition=definition,
        encoder=encoder,
        named_tokens=named_tokens,
        chat_templates=chat_templates,
        vocab_size=vocab_size,
    )


@contextmanager
def _naming_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except StartupError:
        raise
    except KeyError as error:
        raise StartupError(f"{file}: the tokenizer has no {error}") from None
    except Exception as error:  # The tokenizers library raises plain Exception.
        raise StartupError(f"{file}: cannot load the tokenizer: {error}") from None


def read_template_option(value: str) -> str:
    """`value` names a file, or is the template itself."""
    file = os.path.expanduser(value)
    is_inline = not os.path.exists(file) and ("{{" in value or "{%" in value)
    source = value if is_inline else read_text(file)
    where = "--chat-template" if is_inline else file
    if not source.strip():
        raise StartupError(f"{where}: the chat template is empty")
    try:
        ChatTemplate(source, named_tokens={})
    except TemplateSyntaxError as error:
        raise StartupError(f"{where}: line {error.lineno}: {error.message}") from None
    return source


def _read_settings(folder: Path) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name in ("special_tokens_map.json", "tokenizer_config.json", "chat_template.json"):
        if (folder / name).exists():
            values = read_json_object(folder / name)
            settings |= {key: value for key, value in values.items() if value is not None}
    if "added_tokens_decoder" not in settings and (folder / "added_tokens.json").exists():
        older = read_json_object(folder / "added_tokens.json")
        settings["added_tokens_decoder"] = {i: {"content": text} for text, i in older.items()}
    files = {name: folder / file for name, file in _TEMPLATE_FILES.items()}
    if templates := {name: read_text(file) for name, file in files.items() if file.exists()}:
        in_settings = {} if "default" in templates else _chat_templates(settings)
        settings["chat_template"] = in_settings | templates
    return settings


def _named_tokens(settings: dict[str, Any]) -> dict[str, str]:
    """Finds `bos_token` and all other tokens that a chat template can use by name."""
    tokens = {name: token for name, token in settings.items() if name.endswith("_token")}
    if isinstance(settings.get("extra_special_tokens"), dict):
        tokens |= settings["extra_special_tokens"]
    # This leaves out flags such as `add_bos_token`.
    return {
        name: _text_of(token)
        for name, token in tokens.items()
        if token and isinstance(token, str | dict)
    }


def _text_of(token: str | dict[str, Any]) -> str:
    return token if isinstance(token, str) else token["content"]


def _add_declared_tokens(
    definition: Definition, settings: dict[str, Any], named_tokens: dict[str, str]
) -> None:
    special = set(named_tokens.values())
    for key in ("additional_special_tokens", "extra_special_tokens"):
        if isinstance(settings.get(key), list):
            special.update(map(_text_of, settings[key]))

    # Fine-tunes sometimes declare their new tokens outside tokenizer.json alone.
    known = {token["id"] for token in definition.added_tokens}
    declared = {int(i): token for i, token in settings.get("added_tokens_decoder", {}).items()}
    for i in sorted(declared.keys() - known):
        content = declared[i]["content"]
        flags = {flag: declared[i][flag] for flag in _TOKEN_FLAGS if flag in declared[i]}
        definition.add_token(i, content, {"special": content in special, **flags})

    ordinary = special - {token["content"] for token in definition.added_tokens}
    if ordinary:
        vocab = definition.model_vocabulary()
        for content in sorted(ordinary & vocab.keys()):
            definition.add_token(vocab[content], content, {"special": True})


def _chat_templates(settings: dict[str, Any]) -> dict[str, str]:
    """Other names are idle, as transformers uses them only if the caller asks for one."""
    templates = settings.get("chat_template")
    if isinstance(templates, list):
        templates = {entry["name"]: entry["template"] for entry in templates}
    elif not isinstance(templates, dict):
        templates = {"default": templates}
    if not all(isinstance(templates.get(name), str | None) for name in _TEMPLATE_FILES):
        raise ValueError("chat_template must be a string")
    return {name: templates[name] for name in _TEMPLATE_FILES if templates.get(name)}
