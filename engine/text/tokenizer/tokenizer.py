"""Encodes text and chat messages as token ids, and decodes token ids."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import TemplateSyntaxError

from klpm.engine.errors import InvalidRequestError, PromptTooLongError, StartupError
from klpm.engine.loading.gguf.header import GgufHeader
from klpm.engine.protocol import Vocabulary
from klpm.engine.text.chat.template import ChatTemplate
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat
from klpm.engine.text.tokenizer.definition import Definition, Encoder, bpe_model
from klpm.engine.text.tokenizer.files import (
    TokenizerFiles,
    read_template_option,
    read_tokenizer_files,
)


def _byte_level_alphabet() -> dict[str, int]:
    """Byte-level BPE spells a printable byte as itself, and the others as U+0100 onwards."""
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = [byte for byte in range(256) if byte not in printable]
    alphabet = {chr(byte): byte for byte in printable}
    for index, byte in enumerate(others):
        alphabet[chr(0x100 + index)] = byte
    return alphabet


_BYTE_OF = _byte_level_alphabet()
_CALL_TAGS = (FORMATS["hermes"].opening, FORMATS["hermes"].closing)
"""Printed even if a tokenizer marks them special, or no tool call could be found."""
_COUNTED_CHARACTERS = 1 << 15
_CUT_TOKENS = 64
"""A margin for the word that a cut splits, when long text is counted piece by piece."""
_BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")


class Tokenizer:
    """Safe to call from several threads."""

    def __init__(self, files: TokenizerFiles) -> None:
        self._backend = backend = files.encoder
        self._definition = files.definition
        self._named_tokens = files.named_tokens
        self._added = backend.added_tokens
        self.added_token_ids = {token.content: i for i, token in self._added.items()}
        self._special_ids = frozenset(
            i
            for i, token in self._added.items()
            if token.special and token.content not in _CALL_TAGS
        )
        self.vocab_size = files.vocab_size or _vocab_size(backend)
        """One more than the highest id that has text. None if the model has no tokenizer."""
        self._template_sources = files.chat_templates
        self._templates: dict[str, ChatTemplate] = {}
        self.chat_template = files.chat_templates.get("default")
        self.bos_token = files.named_tokens.get("bos_token")
        self.eos_token = files.named_tokens.get("eos_token")
        self.pad_token = files.named_tokens.get("pad_token")
        self.eos_token_id = backend.token_to_id(self.eos_token) if self.eos_token else None
        alone, before_text = (backend.encode(s, add_special_tokens=True)[:1] for s in ("", "a"))
        self._added_prefix = alone if alone == before_text else []
        """The BOS that encoding adds, or an empty list."""

        steps = files.definition.decoder_steps()
        self._byte_level = "ByteLevel" in steps
        if self.vocab_size and not steps.keys() & {"ByteLevel", "ByteFallback", "Metaspace"}:
            raise ValueError(f"the tokenizer's decoder {list(steps)} is not supported")
        strips_space = bool(steps.get("Strip", {}).get("start"))
        metaspace = steps.get("Metaspace", {"prepend_scheme": "never"})
        older_scheme = "always" if metaspace.get("add_prefix_space", True) else "never"
        prepends_space = metaspace.get("prepend_scheme", older_scheme) != "never"
        self.adds_leading_space = strips_space or prepends_space
        """Whether encoding puts a space before the text, which decoding must take off again."""

    def encode(
        self,
        text: str,
        *,
        add_special_tokens: bool = True,
        param: str = "prompt",
        limit: int | None = None,
    ) -> list[int]:
        """Text of far more than `limit` tokens is refused without reading all of it."""
        self._require_vocabulary(param)
        ids = self._encode(text, add_special_tokens=add_special_tokens, param=param, limit=limit)
        if add_special_tokens and ids[:2] == self._added_prefix + self._added_prefix:
            return ids[len(self._added_prefix) :]  # The text brought its own BOS.
        return ids

    def encode_chat(
        self, messages: Sequence[Mapping[str, Any]], *, limit: int | None = None, **settings: Any
    ) -> list[int]:
        """Takes the settings of `render_chat`. The template writes any BOS."""
        text = self.render_chat(messages, **settings)
        return self._encode(text, add_special_tokens=False, param="messages", limit=limit)

    def render_chat(
        self,
        messages: Sequence[Mapping[str, Any]],
        *,
        add_generation_prompt: bool = True,
        continue_final_message: bool = False,
        tools: Sequence[Mapping[str, Any]] = (),
        tool_format: ToolFormat | None = None,
        template_kwargs: Mapping[str, Any] | None = None,
    ) -> str:
        self._require_vocabulary("messages")
        reserved = {"messages", "tools", "add_generation_prompt", "chat_template"}
        taken = sorted(reserved.intersection(template_kwargs or ()))
        if taken:
            param = "chat_template_kwargs"
            raise InvalidRequestError(f"{param} must not set {taken[0]}", param)
        asks = add_generation_prompt and not continue_final_message
        return self._template(bool(tools)).render(
            messages,
            tools=tools or (),
            tool_format=tool_format,
            variables={**(template_kwargs or {}), "add_generation_prompt": asks},
            continue_final_message=continue_final_message,
        )

    def tool_format(self, parser: str, *, has_tools: bool = True) -> ToolFormat | None:
        """`auto` goes by the chat template, and gives None if no parser reads its calls."""
        self._require_vocabulary("messages")
        found = self._template(has_tools).traits.call_format
        is_older_mistral = parser == "mistral" and found == FORMATS["mistral_list"]
        return found if parser == "auto" or is_older_mistral else FORMATS[parser]

    def special_tokens_in(self, texts: Sequence[str]) -> frozenset[int]:
        if not texts:
            return frozenset()
        whole = "\0".join(texts)
        return frozenset(i for i in self._special_ids if self._added[i].content in whole)

    def vocabulary(self, eos_ids: Iterable[int]) -> Vocabulary:
        self._require_vocabulary("json_schema")
        return Vocabulary(tokenizer_json=self._definition.to_json(), eos_ids=sorted(eos_ids))

    def decode(self, ids: Iterable[int], *, skip_special_tokens: bool = True) -> str:
        data = b"".join(self.token_bytes(i, skip_special_tokens=skip_special_tokens) for i in ids)
        if self.adds_leading_space:
            data = data.removeprefix(b" ")
        return data.decode(errors="replace")

    def token_bytes(self, token_id: int, *, skip_special_tokens: bool = False) -> bytes:
        """What the token adds in the middle of a text. Empty for an id without text."""
        if not 0 <= token_id < (self.vocab_size or 0):
            return b""
        if skip_special_tokens and token_id in self._special_ids:
            return b""
        added = self._added.get(token_id)
        token = added.content if added else self._backend.id_to_token(token_id) or ""
        if not self._byte_level:
            byte = _BYTE_TOKEN.fullmatch(token)
            return bytes.fromhex(byte[1]) if byte else token.replace("▁", " ").encode()
        if added or not set(token) <= _BYTE_OF.keys():
            return token.encode()
        return bytes(_BYTE_OF[character] for character in token)

    def _template(self, has_tools: bool) -> ChatTemplate:
        """Compiles on first use, so that a model with a broken template still completes text."""
        sources = self._template_sources
        name = "tool_use" if has_tools and "tool_use" in sources else "default"
        problem = "the model has no chat template"
        if name in sources:
            try:
                if name not in self._templates:
                    self._templates[name] = ChatTemplate(sources[name], self._named_tokens)
                return self._templates[name]
            except TemplateSyntaxError as error:
                problem = f"the model's chat template is invalid ({error.message})"
        raise InvalidRequestError(f"{problem}: set --chat-template, or send a prompt", "messages")

    def _require_vocabulary(self, param: str) -> None:
        if self.vocab_size is None:
            raise InvalidRequestError("the model has no tokenizer: send token ids", param)

    def _encode(
        self, text: str, *, add_special_tokens: bool, param: str, limit: int | None
    ) -> list[int]:
        try:
            text.encode()
        except UnicodeEncodeError:
            raise InvalidRequestError(f"{param} must not hold a lone surrogate", param) from None
        if limit and (count := self._least_tokens(text, limit)) > limit:
            raise PromptTooLongError(f"at least {count}", limit, param)
        return self._backend.encode(text, add_special_tokens=add_special_tokens)

    def _least_tokens(self, text: str, limit: int) -> int:
        """Counts the tokens of a long text piece by piece, and stops once they pass the limit."""
        usual_length = 4 * limit + 4096  # A token is about four characters.
        if len(text) <= usual_length:
            return 0
        piece_length = min(usual_length, _COUNTED_CHARACTERS)
        count = 0
        for start in range(0, len(text), piece_length):
            piece = text[start : start + piece_length]
            count += len(self._backend.encode(piece, add_special_tokens=False)) - _CUT_TOKENS
            if count > limit:
                break
        return count


def load_tokenizer(
    path: str | Path,
    chat_template: str | None = None,
    *,
    required: bool = True,
    header: GgufHeader | None = None,
) -> Tokenizer:
    """`path` is a model folder or a GGUF file. `chat_template` is a file or the template itself.

    Unless `required`, a model without a tokenizer gets one that knows no tokens.
    `header` saves reading that of a GGUF file again.
    """
    path = Path(path)
    files = read_tokenizer_files(path, header)
    if files is None and required:
        missing = "tokenizer.json" if path.is_dir() else "tokenizer.ggml.tokens"
        raise StartupError(f"{path}: {missing} is missing")
    if files is None:
        empty = Definition(model=bpe_model({}, []))
        files = TokenizerFiles(
            definition=empty, encoder=Encoder(empty), named_tokens={}, chat_templates={}
        )
    if chat_template is not None:
        files = replace(files, chat_templates={"default": read_template_option(chat_template)})
    try:
        return Tokenizer(files)
    except ValueError as error:
        raise StartupError(f"{path}: {error}") from None


def _vocab_size(backend: Encoder) -> int | None:
    token_ids = backend.get_vocab().values()  # They can have gaps, so counting is not enough.
    return max(token_ids) + 1 if token_ids else None
