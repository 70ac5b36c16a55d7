"""Rebuilds a tokenizer from GGUF metadata."""

from collections.abc import Iterable, Mapping
from typing import Any

from gguf import TokenType
from tokenizers import (
    AddedToken,
    Regex,
    Tokenizer,
    decoders,
    models,
    normalizers,
    pre_tokenizers,
    processors,
)

_LLAMA3_NAMES = ("llama-bpe", "llama3", "llama-v3")
_ID_KEYS = {
    "bos_token": "bos_token_id",
    "eos_token": "eos_token_id",
    "unk_token": "unknown_token_id",
    "pad_token": "padding_token_id",
}
_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,%d}"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)


def tokenizer_from_gguf(metadata: Mapping[str, Any]) -> tuple[Tokenizer, dict[str, Any], int]:
    """The tokenizer, what tokenizer_config.json would say about it, and its highest id plus 1."""
    fields = {key.removeprefix("tokenizer.ggml."): value for key, value in metadata.items()}
    tokens = list(fields["tokens"])
    types = fields.get("token_type") or [TokenType.NORMAL] * len(tokens)
    # Unused tokens only pad the list to the height of the embedding.
    unused = TokenType.UNUSED.value
    vocab = {token: i for i, token in enumerate(tokens) if types[i] != unused}
    ids = {name: fields.get(key, -1) for name, key in _ID_KEYS.items()}
    named = {name: tokens[i] for name, i in ids.items() if 0 <= i < len(tokens)}

    if fields["model"] == "gpt2":
        tokenizer = _byte_level(vocab, fields.get("merges", []), fields.get("pre", "default"))
    elif fields["model"] == "llama":
        pieces = {token: i for token, i in vocab.items() if types[i] == TokenType.NORMAL}
        merges = _merges_by_score(pieces, fields["scores"])
        model = models.BPE(
            vocab, merges, unk_token=named.get("unk_token"), fuse_unk=True, byte_fallback=True
        )
        tokenizer = _sentencepiece(model, fields.get("add_space_prefix", True))
    else:
        raise ValueError(f"tokenizer.ggml.model {fields['model']!r} is not supported")

    whole = (TokenType.CONTROL, TokenType.UNKNOWN, TokenType.USER_DEFINED)
    tokenizer.add_tokens(
        [
            AddedToken(token, normalized=False, special=kind != TokenType.USER_DEFINED)
            for token, kind in zip(tokens, types, strict=True)
            if kind in whole
        ]
    )
    # Older files have no flag. These are llama.cpp's defaults.
    adds_bos = fields["model"] == "llama" or fields.get("pre") in _LLAMA3_NAMES
    if fields.get("add_bos_token", adds_bos) and "bos_token" in named:
        tokenizer.post_processor = processors.TemplateProcessing(
            single="BOS $A", special_tokens=[("BOS", ids["bos_token"])]
        )
    settings = {**named, "chat_template": metadata.get("tokenizer.chat_template")}
    return tokenizer, settings, max(vocab.values(), default=-1) + 1


def _byte_level(vocab: dict[str, int], merges: Iterable[str], name: str) -> Tokenizer:
    """`name` says how text was split when the merges were learned. A guess gives wrong ids."""
    steps: list[Any] = []
    if name in ("gpt-2", "default", "smollm"):
        if name == "smollm":
            steps.append(pre_tokenizers.Digits(individual_digits=True))
        steps.append(pre_tokenizers.ByteLevel(add_prefix_space=False))
    elif name in (*_LLAMA3_NAMES, "qwen2"):
        digits_in_a_word = 1 if name == "qwen2" else 3
        steps = [
            pre_tokenizers.Split(Regex(_WORDS % digits_in_a_word), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    else:
        raise ValueError(f"tokenizer.ggml.pre {name!r} is not supported")
    pairs = []
    for merge in merges:
        left, _, right = merge.partition(" ")
        pairs.append((left, right))
    tokenizer = Tokenizer(models.BPE(vocab, pairs, ignore_merges=name in _LLAMA3_NAMES))
    if name == "qwen2":
        tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(steps)
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def _sentencepiece(model: models.BPE, space_prefix: bool) -> Tokenizer:
    """As in Llama 2's tokenizer.json and llama.cpp, text after a special token gets a space too."""
    tokenizer = Tokenizer(model)
    normalizing: list[Any] = [normalizers.Replace(" ", "▁")]
    decoding: list[Any] = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    if space_prefix:
        normalizing.insert(0, normalizers.Prepend("▁"))
        decoding.append(decoders.Strip(" ", left=1))
    tokenizer.normalizer = normalizers.Sequence(normalizing)
    tokenizer.decoder = decoders.Sequence(decoding)
    return tokenizer


def _merges_by_score(pieces: dict[str, int], scores: list[float]) -> list[tuple[str, str]]:
    """SentencePiece lists no merges: it joins the pair that makes the best-scoring piece."""
    ranked = []
    for piece, token_id in pieces.items():
        for cut in range(1, len(piece)):
            left, right = piece[:cut], piece[cut:]
            if left in pieces and right in pieces:
                # The best score comes first. Runs of spaces share one score, so among equals the
                # longest left part does, which makes a run grow from the left.
                rank = (-scores[token_id], -len(left))
                ranked.append((rank, (left, right)))
    return [pair for _, pair in sorted(ranked)]
