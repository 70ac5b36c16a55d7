"""A tokenizer as data, laid out as in tokenizer.json.

Releases of the tokenizers library differ in their classes and in what they write, but all read
this layout, and so does llguidance. So klpm edits the data, and builds a tokenizer from it once.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
import tokenizers


class Definition(msgspec.Struct, kw_only=True):
    """Leaves out any saved truncation and padding, which must not apply to a prompt."""

    version: str = "1.0"
    added_tokens: list[dict[str, Any]] = []
    normalizer: dict[str, Any] | None = None
    pre_tokenizer: dict[str, Any] | None = None
    post_processor: dict[str, Any] | None = None
    decoder: dict[str, Any] | None = None
    model: msgspec.Raw
    """Kept as JSON, because the vocabulary and the merges are slow to parse."""

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()

    def add_token(self, token_id: int, content: str, flags: Mapping[str, bool]) -> None:
        plain = {"single_word": False, "lstrip": False, "rstrip": False, "special": False}
        plain["normalized"] = not flags.get("special")
        self.added_tokens.append({"id": token_id, "content": content, **plain, **flags})

    def model_vocabulary(self) -> dict[str, int]:
        vocab = msgspec.json.decode(self.model)["vocab"]
        if isinstance(vocab, list):  # A unigram model lists tokens with their scores.
            return {token: i for i, (token, _) in enumerate(vocab)}
        return vocab

    def decoder_steps(self) -> dict[str, dict[str, Any]]:
        if self.decoder is None:
            return {}
        return {step["type"]: step for step in self.decoder.get("decoders", [self.decoder])}


def bpe_model(vocab: dict[str, int], merges: list[tuple[str, str]], **settings: Any) -> msgspec.Raw:
    model = {"type": "BPE", **settings, "vocab": vocab, "merges": merges}
    return msgspec.Raw(msgspec.json.encode(model))


class Encoder:
    """The library's tokenizer, with the same methods before and since its release 1.0."""

    def __init__(self, definition: Definition) -> None:
        loaded: Any = tokenizers.Tokenizer.from_str(definition.to_json())
        # These calls release the GIL, and compute no offsets.
        if hasattr(loaded, "compile"):
            loaded = loaded.compile()
            self._encode_batch = loaded.encode_batch
            self.added_tokens = loaded.added_tokens
        else:
            self._encode_batch = loaded.encode_batch_fast
            self.added_tokens = loaded.get_added_tokens_decoder()
        self.token_to_id = loaded.token_to_id
        self.id_to_token = loaded.id_to_token
        self.get_vocab = loaded.get_vocab

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        return self._encode_batch([text], add_special_tokens=add_special_tokens)[0].ids
