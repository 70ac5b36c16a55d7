"""How each kind of GGUF vocabulary splits text."""

import pytest
from gguf import TokenType
from tokenizers import Tokenizer

from klpm.engine.text.tokenizer.gguf import tokenizer_from_gguf


def build(architecture="llama", **fields):
    metadata = {f"tokenizer.ggml.{key}": value for key, value in fields.items()}
    definition = tokenizer_from_gguf(metadata | {"general.architecture": architecture})[0]
    return Tokenizer.from_str(definition.to_json())


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["gpt-2"], "iPhone|'|S| 1234|.|\n|/|x"),
        (["smollm", "refact", "starcoder"], "iPhone|'|S| |1|2|3|4|.|\n|/|x"),
        (["llama-bpe", "dbrx", "smaug-bpe"], "iPhone|'S| |123|4|.\n|/x"),
        (["qwen2", "deepseek-r1-qwen"], "iPhone|'S| |1|2|3|4|.\n|/x"),
        (["qwen35"], "iPhone|'S| |1|2|.\n| कि|!"),
        (["qwen2"], " क|ि!"),
        (["tekken"], "i|Phone|'S| |1|2|3|4|.\n/|x"),
        (["gpt-4o"], "i|Phone'S| |123|4|.\n/|x"),
    ],
)
def test_a_pre_tokenizer_splits_as_its_models_do(names, expected, caplog):
    text = expected.replace("|", "")
    for name in names:
        words = build(model="gpt2", pre=name, tokens=["a"]).pre_tokenizer.pre_tokenize_str(text)
        assert "|".join(text[start:end] for _, (start, end) in words) == expected
    assert not caplog.records


@pytest.mark.parametrize("fields", [{}, {"pre": "default"}])
def test_a_guessed_pre_tokenizer_is_warned_of(fields, caplog):
    build(model="gpt2", tokens=["a"], **fields)
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert "tokenizer.ggml.pre" in record.message


@pytest.mark.parametrize(("architecture", "ids"), [("phi3", [0, 1, 3]), ("llama", [0, 1, 2, 3])])
def test_only_phi3_drops_white_space_after_a_turn_marker(architecture, ids):
    tokens, types = ["<|user|>", "▁", "\n", "a"], [TokenType.CONTROL] + [TokenType.NORMAL] * 3
    tokenizer = build(architecture, model="llama", tokens=tokens, token_type=types, scores=[0] * 4)
    assert tokenizer.encode("<|user|>\na").ids == ids


@pytest.mark.parametrize("key", ["normalizer.lowercase", "remove_extra_whitespaces"])
def test_a_key_that_changes_the_text_is_refused_if_it_is_on(key, caplog):
    build(model="gpt2", pre="gpt-2", tokens=["a"], **{key: False})
    assert not caplog.records
    with pytest.raises(ValueError, match=f"tokenizer.ggml.{key} is not supported"):
        build(model="gpt2", pre="gpt-2", tokens=["a"], **{key: True})


def test_an_unknown_key_is_warned_of(caplog):
    build(model="gpt2", pre="gpt-2", tokens=["a"], novel=1, fim_pre_token_id=1, add_sep_token=True)
    (record,) = caplog.records
    assert "tokenizer.ggml.novel" in record.message


def test_pieces_without_scores_merge_in_the_order_of_their_ids():
    tokens = ["▁▁", "bc", "▁c", "ab", "a", "b", "c", "▁"]
    tokenizer = build(model="llama", tokens=tokens, scores=[-1000.0] * 8, add_space_prefix=False)
    assert tokenizer.encode("abc  c").tokens == ["a", "bc", "▁", "▁c"]
