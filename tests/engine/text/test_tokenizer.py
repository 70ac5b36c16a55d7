import json
import shutil
import subprocess
import sys
import threading

import pytest
import tokenizers
from transformers import AutoTokenizer

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.models import (
    BOS_ID,
    CHAT_TEMPLATE,
    edit_json,
    save_as_gguf,
    save_tiny_embedder,
    save_tiny_llama,
)

TEXTS = [
    "Hello world, it's the red 1234567 and 雪🦉 of Málaga!",
    "def f(x):\r\n\treturn x  # I'LL   go\n\n\n",
    "red green  blue e\u0301 ٣٤",
]
CHAT = [{"role": "system", "content": TEXTS[0]}, {"role": "user", "content": TEXTS[1]}]


def gguf_oracle(file):
    return AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name)


def assert_same_ids(ours, oracle, texts=(*TEXTS, "", " a</s><|turn|>b<|im_end|> ")):
    for text in texts:
        for special in (False, True):
            ids = oracle.encode(text, add_special_tokens=special)
            assert ours.encode(text, add_special_tokens=special) == ids, text
            for skip in (False, True):
                expected = oracle.decode(ids, skip_special_tokens=skip)
                assert ours.decode(ids, skip_special_tokens=skip) == expected


def test_a_folder_and_its_gguf_match_transformers(tiny_model, tmp_path):
    oracle = AutoTokenizer.from_pretrained(tiny_model)
    for path in (tiny_model, save_as_gguf(tiny_model, tmp_path / "model.gguf")):
        ours = load_tokenizer(path)
        assert_same_ids(ours, oracle)
        assert ours.encode_chat(CHAT) == oracle.apply_chat_template(
            CHAT, add_generation_prompt=True, return_dict=False
        )
        for name in ("vocab_size", "bos_token", "eos_token", "pad_token", "eos_token_id"):
            assert getattr(ours, name) == getattr(oracle, name)


def test_the_demo_tokenizer_matches_transformers(demo_gguf):
    ours, oracle = load_tokenizer(demo_gguf), gguf_oracle(demo_gguf)
    # Not TEXTS[2]: transformers ignores the pre-tokenizer's name, which matters before a digit.
    assert_same_ids(ours, oracle, [*TEXTS[:2], "<|im_start|> a<|im_end|>\n"])
    assert ours.encode_chat(CHAT[1:]) == oracle.apply_chat_template(
        CHAT[1:], add_generation_prompt=True, return_dict=False
    )
    ids = list(range(ours.vocab_size))
    assert ours.decode(ids, skip_special_tokens=False) == oracle.decode(ids)
    # SmolLM splits digits off first, so the spaces before one stay together.
    assert [ours.token_bytes(i) for i in ours.encode("a  12")] == [b"a", b"  ", b"1", b"2"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("llama-bpe", "(a|).|b|'T|is| |912|345|6|!\n"),
        ("qwen2", "(a|).|b|'T|is| |9|1|2|3|4|5|6|!\n"),
        ("smollm", "(|a|).|b|'|Tis| |9|1|2|3|4|5|6|!|\n"),
        ("gpt-2", "(|a|).|b|'|Tis| 9123456|!|\n"),
        (None, "(|a|).|b|'|Tis| 9123456|!|\n"),
    ],
)
def test_the_gguf_pre_tokenizer_is_honoured(tiny_model, tmp_path, name, words):
    # Every stretch of the text is a token, so only the pre-tokenizer keeps them apart.
    text = words.replace("|", "")
    spelled = text.replace(" ", "Ġ").replace("\n", "Ċ")
    tokens = sorted({spelled[i:j] for j in range(len(text) + 1) for i in range(j)})
    metadata = {
        "tokenizer.ggml.pre": name,
        "tokenizer.ggml.tokens": tokens,
        "tokenizer.ggml.token_type": None,
        "tokenizer.ggml.bos_token_id": None,
        "tokenizer.ggml.eos_token_id": None,
        "tokenizer.ggml.merges": [f"{t[:i]} {t[i:]}" for t in tokens for i in range(1, len(t))],
    }
    ours = load_tokenizer(save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata=metadata))
    ids = ours.encode(text, add_special_tokens=False)
    assert b"|".join(map(ours.token_bytes, ids)).decode() == words


def test_sentencepiece_matches_transformers(sentencepiece, sentencepiece_gguf):
    oracle = gguf_oracle(sentencepiece_gguf)
    for text in (*TEXTS, "greed blur reed"):
        ids = sentencepiece.encode(text)
        assert ids == oracle.encode(text) and ids[0] == BOS_ID
        assert sentencepiece.decode(ids) == text


def test_gguf_token_types_and_the_bos_flag_are_honoured(tiny_model, tmp_path):
    metadata = {
        "tokenizer.ggml.tokens": ["a", "<s>", "</s>", "<é b>", "[PAD4]"],
        "tokenizer.ggml.token_type": [1, 3, 3, 4, 5],
        "tokenizer.ggml.merges": None,
        "tokenizer.ggml.add_bos_token": False,
    }
    ours = load_tokenizer(save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata=metadata))
    assert ours.encode("a<é b></s>") == [0, 3, 2]
    assert ours.decode([0, 3, 2, 4]) == "a<é b>"
    assert ours.vocab_size == 4


@pytest.mark.parametrize("adds_bos", [False, True])
def test_a_gguf_appends_eos_as_its_folder_does(tmp_path, adds_bos):
    oracle = AutoTokenizer.from_pretrained(save_tiny_embedder(tmp_path))
    metadata = {"tokenizer.ggml.add_bos_token": adds_bos, "tokenizer.ggml.add_eos_token": True}
    ours = load_tokenizer(save_as_gguf(tmp_path, tmp_path / "model.gguf", metadata=metadata))
    for text in (*TEXTS, "", "</s>"):
        assert ours.encode(text) == [BOS_ID] * adds_bos + oracle.encode(text)
        plain = {"add_special_tokens": False}
        assert ours.encode(text, **plain) == oracle.encode(text, **plain)


@pytest.mark.parametrize("key", ["tokenizer.ggml.pre", "tokenizer.ggml.model"])
def test_an_unknown_gguf_tokenizer_is_refused(tiny_model, tmp_path, key):
    file = save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata={key: "novel"})
    with pytest.raises(StartupError, match=rf"model\.gguf: .*{key} 'novel'"):
        load_tokenizer(file)


def test_rows_beyond_the_vocabulary_have_no_text(tmp_path):
    save_tiny_llama(tmp_path, tokenizer=300)
    for path in (tmp_path, save_as_gguf(tmp_path, tmp_path / "model.gguf")):
        ours = load_tokenizer(path)
        assert ours.vocab_size == 300
        assert ours.decode([310, -1, 2**40, *ours.encode("hi")]) == "hi"


def test_there_is_one_bos(tokenizer):
    for ids in (tokenizer.encode("hi"), tokenizer.encode("<s>hi"), tokenizer.encode_chat(CHAT)):
        assert ids[0] == BOS_ID and ids.count(BOS_ID) == 1


def test_saved_truncation_and_padding_are_ignored(tiny_model, tokenizer, tmp_path):
    saved = tokenizers.Tokenizer.from_file(str(tiny_model / "tokenizer.json"))
    saved.enable_truncation(4)
    saved.enable_padding(length=99)
    saved.save(str(tmp_path / "tokenizer.json"))
    assert load_tokenizer(tmp_path).encode(TEXTS[0]) == tokenizer.encode(TEXTS[0])


def test_tokens_declared_only_in_the_settings_are_added(tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    end = {"content": "<|im_end|>", "special": True, "normalized": False}
    edit_json(folder / "tokenizer_config.json", added_tokens_decoder={"320": end}, eos_token=...)
    (folder / "special_tokens_map.json").write_text(json.dumps({"eos_token": end}))
    ours = load_tokenizer(folder)
    assert (ours.eos_token_id, ours.vocab_size) == (320, 321)
    assert_same_ids(ours, AutoTokenizer.from_pretrained(folder))


@pytest.mark.parametrize(
    "settings",
    [
        {"sep_token": "<|turn|>", "mask_token": "Hello", "add_eos_token": True},
        {"extra_special_tokens": {"image_token": "Hello"}},
        {"extra_special_tokens": ["Hello"]},
        {"additional_special_tokens": ["Hello", "<|im_end|>"]},
    ],
)
def test_other_special_tokens_match_transformers(tiny_model, tmp_path, settings):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    template = "{{ sep_token }}a{{ mask_token }}b{{ image_token }}" + CHAT_TEMPLATE
    edit_json(folder / "tokenizer_config.json", chat_template=template, **settings)
    (folder / "added_tokens.json").write_text('{"<|im_end|>": 320}')
    ours, oracle = load_tokenizer(folder), AutoTokenizer.from_pretrained(folder)
    assert_same_ids(ours, oracle)
    expected = oracle.apply_chat_template(CHAT, add_generation_prompt=True, return_dict=False)
    assert ours.encode_chat(CHAT) == expected


def test_a_template_can_name_the_separator_of_a_gguf(tiny_model, tmp_path):
    metadata = {
        "tokenizer.chat_template": "{{ sep_token }}",
        "tokenizer.ggml.seperator_token_id": 3,
    }
    ours = load_tokenizer(save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata=metadata))
    assert ours.encode_chat([{"role": "user", "content": ""}]) == [3]


def test_splitting_special_tokens_is_refused(tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    edit_json(folder / "tokenizer_config.json", split_special_tokens=True)
    with pytest.raises(StartupError, match=r"tokenizer_config\.json: .*split_special_tokens"):
        load_tokenizer(folder)


def test_a_lone_surrogate_is_a_bad_request(tokenizer):
    with pytest.raises(InvalidRequestError, match=r"prompt .* surrogate"):
        tokenizer.encode("a\ud83d")
    with pytest.raises(InvalidRequestError, match=r"messages .* surrogate"):
        tokenizer.encode_chat([{"role": "user", "content": "a\ud83d"}])


def test_other_threads_run_while_a_text_is_encoded(tokenizer):
    """With no forced switches, the other thread can only run if encoding releases the GIL."""
    go, ran = threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: go.wait() and ran.set())
    usual_interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        other.start()
        go.set()
        for _ in range(100):  # The system need not wake the other thread at its first chance.
            ids = tokenizer.encode("the red 123 " * 40_000)
            if ran.is_set():
                break
        ran_meanwhile = ran.is_set()
    finally:
        sys.setswitchinterval(usual_interval)
        other.join()
    assert ran_meanwhile and len(ids) > 100_000


@pytest.mark.parametrize("name", ["tokenizer.json", "tokenizer_config.json"])
def test_a_truncated_file_is_named(tiny_model, tmp_path, name):
    file = shutil.copytree(tiny_model, tmp_path / "model") / name
    file.write_bytes(file.read_bytes()[:90])
    with pytest.raises(StartupError, match=name):
        load_tokenizer(file.parent, required=False)


def test_a_model_may_lack_a_tokenizer_only_if_none_is_required(tmp_path):
    with pytest.raises(StartupError, match=r"tokenizer\.json is missing"):
        load_tokenizer(tmp_path)
    ours = load_tokenizer(tmp_path, required=False)
    assert (ours.vocab_size, ours.eos_token_id, ours.decode([0, 5])) == (None, None, "")
    for encode, value in ((ours.encode, "hi"), (ours.encode_chat, CHAT)):
        with pytest.raises(InvalidRequestError, match="send token ids"):
            encode(value)


def test_the_http_side_loads_without_torch_or_transformers(tiny_model):
    script = f"""
import sys
from klpm.engine.loading import config
from klpm.engine.loading.sources import source
from klpm.engine.text.replies import reply
from klpm.engine.text.tokenizer import tokenizer
path = source.resolve_model({str(tiny_model)!r}).path
config.load_config(path)
tokenizer.load_tokenizer(path).encode_chat([dict(role="user", content="hi")])
assert not sys.modules.keys() & {{"torch", "transformers"}}
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_leading_spaces_follow_the_file_and_not_transformers(tmp_path):
    """The table in docs/models.md, on a file that is laid out like Mistral's."""
    vocab = {"<unk>": 0, "<s>": 1, "</s>": 2, "▁": 3, "a": 4, "▁a": 5}
    saved = tokenizers.Tokenizer(tokenizers.models.BPE(vocab, [("▁", "a")], byte_fallback=True))
    saved.add_special_tokens(["<unk>", "<s>", "</s>"])
    spaces = [tokenizers.normalizers.Prepend("▁"), tokenizers.normalizers.Replace(" ", "▁")]
    saved.normalizer = tokenizers.normalizers.Sequence(spaces)
    saved.decoder = tokenizers.decoders.Metaspace()
    saved.save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "LlamaTokenizer"}')
    ours, theirs = load_tokenizer(tmp_path), AutoTokenizer.from_pretrained(tmp_path)
    for text, by_file, by_transformers in [
        ("a", [5], [5]),
        (" a", [3, 5], [5]),
        ("<s>a", [1, 5], [1, 4]),
    ]:
        assert ours.encode(text) == saved.encode(text).ids == by_file
        assert theirs.encode(text, add_special_tokens=False) == by_transformers
