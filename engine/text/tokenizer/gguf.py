"""Rebuilds a tokenizer from GGUF metadata."""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from gguf import TokenType
from msgspec import Raw

from klpm.engine.text.tokenizer.definition import Definition, bpe_model

logger = logging.getLogger("klpm")

_ADVICE = "pass --tokenizer with the original model"
_ID_KEYS = {
    "bos_token": "bos_token_id",
    "eos_token": "eos_token_id",
    "unk_token": "unknown_token_id",
    "pad_token": "padding_token_id",
}
_TEMPLATE_ID_KEYS = {"sep_token": "seperator_token_id", "mask_token": "mask_token_id"}
"""Tokens that only a chat template uses. The misspelling is the format's."""
_REFUSED_KEYS = (
    "normalizer.lowercase",
    "normalizer.strip_accents",
    "remove_extra_whitespaces",
    "precompiled_charsmap",
)
"""Each changes the text before it is split, and none comes with a family that we run."""
_KNOWN_KEYS = re.compile(
    r"model|pre|tokens|token_type|scores|merges|add_(bos_token|eos_token|space_prefix)"
    r"|\w+_token_id|suppress_tokens"  # Also read for end tokens and sampling defaults.
    r"|add_sep_token|token_type_count"  # Idle: they are for an encoder's pairs of texts.
)
# Phi-3's other added tokens swallow the white space after them, which GGUF does not record.
_PHI3_KEEPS_SPACE = ("<unk>", "<s>", "<|endoftext|>")

_CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
_LOWER = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"


def _words(digits: int, letters: str = r"\p{L}") -> str:
    """The pattern of Llama 3 and Qwen. At most `digits` digits stay together."""
    number = rf"\p{{N}}{{1,{digits}}}"
    others = rf" ?[^\s{letters}\p{{N}}]+[\r\n]*"
    return "|".join([_CONTRACTION, f"{_LEAD}[{letters}]+", number, others, _SPACES])


def _cased_words(digits: int, ending: str = "") -> str:
    """Like `_words`, but a capital after a small letter begins a new word."""
    words = [f"{_LEAD}{_UPPER}*{_LOWER}+{ending}", f"{_LEAD}{_UPPER}+{_LOWER}*{ending}"]
    number = rf"\p{{N}}{{1,{digits}}}"
    return "|".join([*words, number, r" ?[^\s\p{L}\p{N}]+[\r\n/]*", _SPACES])


class _Splitting(NamedTuple):
    """A pre-tokenizer: how text is split before merging. The wrong one gives wrong ids."""

    pattern: str | None = None
    """None is GPT-2's."""
    isolates_digits: bool = False
    composes_accents: bool = False
    prefers_whole_words: bool = False
    adds_bos: bool = False
    """llama.cpp's default, for older files that do not say."""


_LLAMA3 = _Splitting(_words(digits=3), prefers_whole_words=True, adds_bos=True)
_QWEN2 = _Splitting(_words(digits=1), composes_accents=True)
_STARCODER = _Splitting(isolates_digits=True)
# By `tokenizer.ggml.pre`, which names the first model that llama.cpp met with each.
_SPLITTINGS = MappingProxyType(
    {
        "gpt-2": _Splitting(),
        "smollm": _STARCODER,
        "starcoder": _STARCODER,
        "refact": _STARCODER,  # Granite 3
        "llama-bpe": _LLAMA3,
        "llama3": _LLAMA3,
        "llama-v3": _LLAMA3,
        "smaug-bpe": _Splitting(_words(digits=3)),  # SmolLM3
        "dbrx": _Splitting(_words(digits=3)),  # Phi-4 and Granite 4
        "qwen2": _QWEN2,
        "deepseek-r1-qwen": _QWEN2,
        # llama.cpp's cases for it leave accents apart, though transformers' tokenizer joins them.
        "qwen35": _Splitting(_words(digits=1, letters=r"\p{L}\p{M}")),
        "tekken": _Splitting(_cased_words(digits=1), prefers_whole_words=True, adds_bos=True),
        "gpt-4o": _Splitting(
            _cased_words(digits=3, ending=f"{_CONTRACTION}?")
        ),  # Phi-4-mini, gpt-oss
    }
)


def tokenizer_from_gguf(metadata: Mapping[str, Any]) -> tuple[Definition, dict[str, Any], int]:
    """The tokenizer, what tokenizer_config.json would say about it, and its highest id plus 1."""
    fields = _under("tokenizer.ggml.", metadata)
    _check_keys(fields)
    tokens = list(fields["tokens"])
    types = fields.get("token_type") or [TokenType.NORMAL] * len(tokens)
    # Unused tokens only pad the list to the height of the embedding.
    unused = TokenType.UNUSED.value
    vocab = {token: i for i, token in enumerate(tokens) if types[i] != unused}
    ids = {name: fields.get(key, -1) for name, key in _ID_KEYS.items()}
    named = {name: tokens[i] for name, i in ids.items() if 0 <= i < len(tokens)}

    if fields["model"] == "gpt2":
        splitting = _splitting_named(fields.get("pre") or "default")
        tokenizer = _byte_level(vocab, fields.get("merges", []), splitting)
        adds_bos = splitting.adds_bos
    elif fields["model"] in ("llama", "gemma4"):
        if fields["model"] == "gemma4":
            merges = _pairs(fields["merges"])
        else:
            pieces = {token: i for token, i in vocab.items() if types[i] == TokenType.NORMAL}
            merges = _merges_by_score(pieces, fields["scores"])
        model = bpe_model(
            vocab, merges, unk_token=named.get("unk_token"), fuse_unk=True, byte_fallback=True
        )
        tokenizer = _sentencepiece(model, fields.get("add_space_prefix", True))
        adds_bos = True
    else:
        raise ValueError(f"tokenizer.ggml.model {fields['model']!r} is not supported")

    whole = (TokenType.CONTROL, TokenType.UNKNOWN, TokenType.USER_DEFINED)
    is_phi3 = metadata.get("general.architecture") == "phi3" and fields["model"] == "llama"
    for token, kind in zip(tokens, types, strict=True):
        if kind in whole:
            flags = {
                "normalized": False,
                "special": kind != TokenType.USER_DEFINED,
                "rstrip": is_phi3 and token not in _PHI3_KEEPS_SPACE,
            }
            tokenizer.add_token(vocab[token], token, flags)
    adds = {"bos_token": fields.get("add_bos_token", adds_bos)}
    adds["eos_token"] = fields.get("add_eos_token", False)
    added = {name: (named[name], ids[name]) for name in named if adds.get(name)}
    if added:
        tokenizer.post_processor = _post_processor(added)
    for name, key in _TEMPLATE_ID_KEYS.items():
        if 0 <= fields.get(key, -1) < len(tokens) and types[fields[key]] in whole:
            named[name] = tokens[fields[key]]
    templates = _under("tokenizer.chat_template.", metadata)
    templates["default"] = metadata.get("tokenizer.chat_template")
    settings = {**named, "chat_template": templates}
    return tokenizer, settings, max(vocab.values(), default=-1) + 1


def _under(prefix: str, metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): metadata[key] for key in metadata if key.startswith(prefix)}


def _check_keys(fields: Mapping[str, Any]) -> None:
    """Only warns of an unknown key, since other converters add keys that llama.cpp ignores too."""
    for key, value in fields.items():
        if value and key in _REFUSED_KEYS:
            raise ValueError(f"tokenizer.ggml.{key} is not supported; {_ADVICE}")
        if value and not _KNOWN_KEYS.fullmatch(key):
            logger.warning("This GGUF file's tokenizer.ggml.%s is unknown, and has no effect", key)


def _splitting_named(name: str) -> _Splitting:
    if name == "default":
        logger.warning(
            "This GGUF file does not say how to split text (tokenizer.ggml.pre), so klpm guesses "
            "GPT-2's way. A wrong guess gives WRONG TOKENS AND WORSE REPLIES. Use a newer "
            "conversion, or pass --tokenizer with the original model."
        )
        return _SPLITTINGS["gpt-2"]
    if name not in _SPLITTINGS:
        raise ValueError(f"tokenizer.ggml.pre {name!r} is not supported; {_ADVICE}")
    return _SPLITTINGS[name]


def _byte_level(vocab: dict[str, int], merges: Iterable[str], splitting: _Splitting) -> Definition:
    steps: list[dict[str, Any]] = []
    if splitting.isolates_digits:
        steps.append({"type": "Digits", "individual_digits": True})
    if splitting.pattern:
        pattern = {"Regex": splitting.pattern}
        steps.append({"type": "Split", "pattern": pattern, "behavior": "Isolated", "invert": False})
    byte_level = {
        "type": "ByteLevel",
        "add_prefix_space": False,
        "trim_offsets": True,
        "use_regex": not splitting.pattern,
    }
    return Definition(
        model=bpe_model(vocab, _pairs(merges), ignore_merges=splitting.prefers_whole_words),
        normalizer={"type": "NFC"} if splitting.composes_accents else None,
        pre_tokenizer={"type": "Sequence", "pretokenizers": [*steps, byte_level]},
        decoder=byte_level,
    )


def _pairs(merges: Iterable[str]) -> list[tuple[str, str]]:
    return [(left, right) for left, _, right in (merge.partition(" ") for merge in merges)]


def _sentencepiece(model: Raw, space_prefix: bool) -> Definition:
    """As in Llama 2's tokenizer.json and llama.cpp, text after a special token gets a space too."""
    normalizing = [_replacing(" ", "▁")]
    decoding = [_replacing("▁", " "), {"type": "ByteFallback"}, {"type": "Fuse"}]
    if space_prefix:
        normalizing.insert(0, {"type": "Prepend", "prepend": "▁"})
        decoding.append({"type": "Strip", "content": " ", "start": 1, "stop": 0})
    return Definition(
        model=model,
        normalizer={"type": "Sequence", "normalizers": normalizing},
        decoder={"type": "Sequence", "decoders": decoding},
    )


def _replacing(old: str, new: str) -> dict[str, Any]:
    return {"type": "Replace", "pattern": {"String": old}, "content": new}


def _post_processor(added: Mapping[str, tuple[str, int]]) -> dict[str, Any]:
    """Puts `bos_token` before a text and `eos_token` after it, if `added` has their text and id."""
    before, after = (
        [{"SpecialToken": {"id": name, "type_id": 0}}] if name in added else []
        for name in ("bos_token", "eos_token")
    )
    first, second = ({"Sequence": {"id": name, "type_id": 0}} for name in ("A", "B"))
    return {
        "type": "TemplateProcessing",
        "single": [*before, first, *after],
        "pair": [*before, first, second, *after],
        "special_tokens": {
            name: {"id": name, "ids": [token_id], "tokens": [text]}
            for name, (text, token_id) in added.items()
        },
    }


def _merges_by_score(pieces: dict[str, int], listed: list[float]) -> list[tuple[str, str]]:
    """Derives BPE merges: SentencePiece joins the pair that makes the best-scoring piece."""
    scores = {i: listed[i] for i in pieces.values()}
    if len(set(scores.values())) == 1:
        # Without a tokenizer.model, the converter writes one score for all. Ids follow scores,
        # except that runs of spaces have the worst.
        scores = {i: -i if piece.strip("▁") else -math.inf for piece, i in pieces.items()}
    keyed = []
    for piece, token_id in pieces.items():
        for cut in range(1, len(piece)):
            left, right = piece[:cut], piece[cut:]
            if left in pieces and right in pieces:
                # The best score comes first. Runs of spaces share one score, so among equals the
                # longest left part does, which makes a run grow from the left.
                sort_key = (-scores[token_id], -len(left))
                keyed.append((sort_key, (left, right)))
    return [pair for _, pair in sorted(keyed)]
