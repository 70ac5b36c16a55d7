import random
from array import array
from itertools import pairwise

import pytest
from transformers import AutoTokenizer

from klpm.engine.protocol import Sampling, Submission, TokenEvent
from klpm.engine.text.replies.reply import Reply, StopStrings
from klpm.engine.text.tokenizer.detokenizer import Detokenizer
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from klpm.server.openai.logprobs import echo_of
from support.models import BOS_ID, EOS_ID


def byte_ids(tokenizer, data):
    id_of = {tokenizer.token_bytes(i): i for i in range(tokenizer.vocab_size)}
    return [id_of[bytes([byte])] for byte in data]


def run(tokenizer, ids, reason, *, prompt=(BOS_ID,), stop=(), stop_ids=(EOS_ID,), min_tokens=0):
    sampling = Sampling(min_tokens=min_tokens)
    submission = Submission(
        0, array("i", prompt).tobytes(), len(ids), frozenset(stop_ids), sampling
    )
    reply = Reply(tokenizer, submission, stop)
    reasons = [None] * (len(ids) - 1) + [reason]
    deltas = [reply.feed(TokenEvent(0, i, 16, r)) for i, r in zip(ids, reasons, strict=True)]
    assert "".join(deltas) == reply.text and reply.cached_tokens == 16
    return reply, deltas


def test_a_stop_string_across_tokens_never_leaks(demo_gguf):
    tokenizer = load_tokenizer(demo_gguf)
    ids = [i for text in ("go", " EN", "Do", "ne") for i in tokenizer.encode(text)]
    reply, deltas = run(tokenizer, ids, "length", stop=["END"])
    assert (deltas, reply.finish_reason, reply.token_ids) == (["go", " ", "", ""], "stop", ids[:3])
    reply, deltas = run(tokenizer, ids[:2], "length", stop=["END"])
    assert (deltas, reply.finish_reason) == (["go", " EN"], "length")
    reply, _ = run(tokenizer, ids[:3], "length", stop=["END"])
    assert (reply.text, reply.finish_reason) == ("go ", "stop")


@pytest.mark.parametrize(
    ("text", "stop", "min_tokens", "kept"),
    [
        *[("aENDb", ["END"], count, "a") for count in range(4)],
        ("aENDb", ["END"], 4, "aENDb"),
        ("aENDbENDc", ["END"], 4, "aENDb"),
        ("aaab", ["aa"], 2, "a"),
        ("aENDb", ["N", "ENDING"], 3, "aENDb"),
    ],
)
def test_a_stop_string_counts_if_it_ends_after_min_tokens(demo_gguf, text, stop, min_tokens, kept):
    tokenizer = load_tokenizer(demo_gguf)
    ids = [token for letter in text for token in tokenizer.encode(letter)]
    reply, _ = run(tokenizer, ids, "length", stop=stop, min_tokens=min_tokens)
    assert (reply.text, reply.finish_reason) == (kept, "length" if kept == text else "stop")


@pytest.mark.parametrize("kind", ["tokenizer", "sentencepiece"])
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("x 雪y🦉".encode(), ["x", " ", "", "", "雪", "y", "", "", "", "🦉"]),
        ("y🦉".encode()[:-1], ["y", "", "", "\ufffd"]),
        (b"a\x80\xc3\xa9", ["a", "\ufffd", "", "é"]),
        ("\ufffda".encode(), ["", "", "\ufffd", "a"]),
    ],
)
def test_a_character_is_sent_once_it_is_whole(request, kind, data, expected):
    tokenizer = request.getfixturevalue(kind)
    assert run(tokenizer, byte_ids(tokenizer, data), "length")[1] == expected


def test_the_prompt_can_end_inside_a_character(tokenizer):
    ids = byte_ids(tokenizer, "a🦉b".encode())
    assert run(tokenizer, ids[4:], "length", prompt=ids[:4])[0].text == "🦉b"


def test_sentencepiece_keeps_the_spaces_between_words(sentencepiece):
    bos, red, *rest = sentencepiece.encode("red green blue")
    assert run(sentencepiece, rest, "length", prompt=[bos, red])[1] == [" green", " blue"]
    assert run(sentencepiece, rest, "length", prompt=[red, *[bos] * 9])[0].text == " green blue"
    assert run(sentencepiece, rest, "length", prompt=[bos])[0].text == "green blue"


def test_a_stop_token_is_counted_but_not_printed(tokenizer):
    ids = byte_ids(tokenizer, b"aE!")
    reply, _ = run(tokenizer, ids, "stop", stop=["END"], stop_ids=ids[-1:])
    assert (reply.text, reply.token_ids, reply.finish_reason) == ("aE", ids, "stop")


def test_an_end_without_a_token_flushes_the_text(tokenizer):
    reply, deltas = run(tokenizer, [*byte_ids(tokenizer, b"E"), None], "error", stop=["END"])
    assert (deltas, len(reply.token_ids), reply.finish_reason) == (["", "E"], 1, "error")


def test_without_a_tokenizer_there_are_only_ids(tmp_path):
    reply, _ = run(load_tokenizer(tmp_path, required=False), [7, 8], "length")
    assert (reply.text, reply.token_ids) == ("", [7, 8])


def test_random_tokens_stream_to_what_transformers_decodes(tiny_model, tokenizer):
    oracle, rng = AutoTokenizer.from_pretrained(tiny_model), random.Random(0)
    prompt = tokenizer.encode("é雪")
    choices = [*range(330), *byte_ids(tokenizer, "é雪🦉".encode()) * 40]
    for _ in range(500):
        ids = rng.choices(choices, k=rng.randrange(30))
        detokenizer = Detokenizer(tokenizer, prompt)
        text = "".join(map(detokenizer.feed, ids)) + detokenizer.flush()
        assert "é雪" + text == oracle.decode(prompt + ids, skip_special_tokens=True)


def test_random_text_survives_any_split_into_prompt_and_reply(sentencepiece):
    rng = random.Random(0)
    for _ in range(500):
        text = "".join(rng.choices(["red", " green", " ", "\n", "雪", "🦉"], k=rng.randrange(9)))
        ids = sentencepiece.encode(text)
        cut = rng.randint(1, len(ids))
        detokenizer = Detokenizer(sentencepiece, ids[:cut])
        reply = "".join(map(detokenizer.feed, ids[cut:])) + detokenizer.flush()
        assert sentencepiece.decode(ids[:cut]).rstrip("\ufffd") + reply == text


def safe_text(text, stops):
    """By brute force: what may have been sent once `text` has arrived, and if it has stopped."""
    for end in range(len(text) + 1):
        if lengths := [len(stop) for stop in stops if text[:end].endswith(stop)]:
            return text[: end - max(lengths)], True
    starts = (i for i in range(len(text)) if any(stop.startswith(text[i:]) for stop in stops))
    return text[: next(starts, None)], False


def test_stop_strings_match_brute_force_however_the_text_is_cut():
    rng = random.Random(0)
    for _ in range(3000):
        text = "".join(rng.choices("ab雪", k=rng.randrange(20)))
        stops = ["".join(rng.choices("ab雪", k=rng.randint(1, 5))) for _ in range(rng.randrange(4))]
        cuts = sorted([0, len(text), *rng.choices(range(len(text) + 1), k=rng.randrange(9))])
        matcher, sent = StopStrings(stops), ""
        for start, end in pairwise(cuts):
            sent += matcher.feed(text[start:end])
            assert (sent, bool(matcher.found)) == safe_text(text[:end], stops)
        assert sent + matcher.flush() == (sent if matcher.found else text)


def test_the_offsets_of_an_echo_leave_out_the_space_that_sentencepiece_adds(sentencepiece):
    text = "red blue red"
    assert echo_of(sentencepiece, text, sentencepiece.encode(text)).offsets == [0, 0, 3, 8]
