"""Where drafts come from, and when they are worth their rows."""

import random
from array import array
from types import SimpleNamespace

import pytest

from klpm.engine.model.config import read_by
from klpm.engine.protocol import Submission
from klpm.engine.scheduling.request import Request
from klpm.engine.speculation import history as histories
from klpm.engine.speculation.history import (
    CONTEXT_TOKENS,
    GRAM_LENGTHS,
    LONGEST_DRAFT,
    NO_GUESS,
    History,
    OwnReply,
)
from klpm.engine.speculation.payoff import Payoff
from klpm.engine.speculation.speculator import Speculator
from support.scheduling import Harness

VOCAB_SIZE = 1000
TEXT = list(range(100, 140))


def guess_at(text, position, ending):
    most = min(position, len(ending))
    matched = max(
        n for n in range(most + 1) if text[position - n : position] == ending[::-1][:n][::-1]
    )
    return matched, text[position : position + LONGEST_DRAFT]


def latest_of_the_longest_gram(texts, ending, first_position=0):
    for length in GRAM_LENGTHS:
        for text in reversed(texts):
            for position in reversed(range(max(length, first_position), len(text))):
                if text[position - length : position] == ending[-length:]:
                    return guess_at(text, position, ending)
    return NO_GUESS


@pytest.mark.parametrize("seed", range(4))
def test_history_against_brute_force(seed):
    rng, history, texts = random.Random(seed), History(), {b"": [], b"other": []}
    for _ in range(12):
        salt, text = rng.choice(list(texts)), rng.choices(range(6), k=rng.randint(1, 40))
        history.add(salt, text)
        texts[salt].append(text)
        for salt, own in texts.items():
            ending = text[: rng.randint(1, len(text))][-CONTEXT_TOKENS:]
            assert history.guess(salt, ending) == latest_of_the_longest_gram(own, ending)


@pytest.mark.parametrize("seed", range(4))
def test_a_history_that_wraps_around_gives_only_text_of_the_same_salt(seed):
    rng, history, texts = random.Random(seed), History(capacity_bits=7), {b"": [], b"other": []}
    found = 0
    for _ in range(60):
        salt, text = rng.choice(list(texts)), rng.choices(range(4), k=rng.randint(3, 32))
        history.add(salt, text)
        texts[salt].append(text)
        for salt, own in texts.items():
            ending = text[: rng.randint(2, len(text) - 1)][-CONTEXT_TOKENS:]
            matched, tokens = history.guess(salt, ending)
            found += bool(tokens)
            assert not tokens or any(
                earlier[position : position + LONGEST_DRAFT] == tokens
                and earlier[position - matched : position] == ending[-matched:]
                for earlier in own
                for position in range(matched, len(earlier))
            )
    assert found > 60


@pytest.mark.parametrize("seed", range(4))
def test_own_reply_against_brute_force(seed):
    rng = random.Random(seed)
    tokens, reply = rng.choices(range(4), k=20), OwnReply(20)
    for _ in range(40):
        start = rng.randrange(len(tokens))
        tokens += rng.choice([[rng.randrange(4)], tokens[start : start + 18]])
        expected = latest_of_the_longest_gram([tokens], tokens[-CONTEXT_TOKENS:], first_position=20)
        assert reply.guess(tokens) == expected


def test_the_index_of_a_reply_is_bounded(monkeypatch):
    monkeypatch.setattr(histories, "_MOST_REPLY_GRAMS", 100)
    reply = OwnReply(20)
    for length in range(21, 400):
        reply.guess(range(length))
        assert len(reply._positions) <= 100 + len(GRAM_LENGTHS)


def new_speculator(row_cost=0.0, grammar=None):
    return Speculator(Payoff(row_cost), 256, VOCAB_SIZE, lambda request_id: grammar)


def decoding(prompt, reply, request_id=0, max_tokens=99, **fields):
    submission = Submission(request_id, array("i", prompt).tobytes(), max_tokens, **fields)
    request = Request(submission, block_size=4, cacheable=True)
    request.tokens.extend([*reply, -1])
    request.computed = len(request.tokens) - 1
    return request


def draft_for(speculator, request):
    draft = speculator.propose([request], room=5).get(0, [])
    speculator.retire(request)
    return draft


def test_a_draft_from_the_prompt_ends_where_the_reply_could_not_follow_it():
    def draft(prompt=TEXT, **fields):
        return draft_for(new_speculator(), decoding(prompt, TEXT[:4], **fields))

    assert draft() == TEXT[4:9]
    assert draft(stop_token_ids=frozenset([TEXT[6]])) == TEXT[4:6]
    assert draft(max_tokens=8) == TEXT[4:7]
    assert draft([*TEXT[:5], VOCAB_SIZE, 7]) == TEXT[4:5]


def test_earlier_requests_give_drafts_within_their_salt_until_the_cache_is_reset():
    speculator = new_speculator()
    speculator.retire(decoding([1, 2], TEXT, salt=b"one"))
    assert draft_for(speculator, decoding([3], TEXT[:4], salt=b"two")) == []
    assert draft_for(speculator, decoding([3], TEXT[:4], salt=b"one")) == TEXT[4:9]
    speculator.retire(decoding([1, 2], TEXT, salt=b"one"))
    Harness(drafter=speculator).scheduler.reset_prefix_cache()
    assert draft_for(speculator, decoding([3], TEXT[:4], salt=b"one")) == []


def test_a_prediction_gives_drafts_from_the_first_token_on():
    request = decoding([1, 2, 3], TEXT[:1], prediction=array("i", TEXT).tobytes())
    assert draft_for(new_speculator(), request) == TEXT[1:6]


def test_forced_tokens_are_drafted_as_far_as_the_grammar_allows():
    grammar = SimpleNamespace(
        forced=lambda request, most: [7, 8, 9], allow=lambda request, draft: 2
    )
    assert draft_for(new_speculator(grammar=grammar), decoding([1], [2])) == [7, 8]


def test_text_that_waits_to_be_indexed_is_bounded():
    speculator, request = new_speculator(), decoding(range(100_000), [1, 2])
    for _ in range(30):
        speculator.retire(request)
    waiting = sum(len(text.tokens) for text in speculator._unindexed)
    assert 0 < waiting <= speculator._history.capacity


@pytest.mark.parametrize("row_cost", [0.02, 0.1, 0.5])
def test_payoff_recovers_the_cost_of_a_row(row_cost):
    rng, payoff = random.Random(0), Payoff(0.25)
    for step in range(200):
        rows, slowdown = rng.choice([1, 5, 12]), 1 + step / 200
        seconds = 0.01 * (1 + rows * row_cost) * slowdown * rng.uniform(0.99, 1.01)
        payoff.observe(requests=1, rows=rows, seconds=seconds, host_share=0)
    assert payoff.row_cost == pytest.approx(row_cost, rel=0.15)


def test_with_experts_a_draft_must_pay_for_those_that_it_wakes():
    def weights_read(rows):
        return read_by(rows, {1: 1, 1 / 16: 16})

    dense, sparse = Payoff(0.1), Payoff(0.1, weights_read)
    assert (dense.rows_to_add(1, [0.4]), sparse.rows_to_add(1, [0.4])) == (1, 0)
    assert sparse.rows_to_add(1, [0.95**count for count in range(1, 9)]) > 4
    seconds = {rows: weights_read(rows) / weights_read(1) + 0.03 * rows for rows in (1, 6, 20)}
    for rows in [1, 6] * 40:
        sparse.observe(requests=1, rows=rows, seconds=seconds[rows], host_share=0)
    assert sparse._time(20) / sparse._time(1) == pytest.approx(seconds[20] / seconds[1], rel=0.1)


def test_a_large_batch_on_a_cpu_gets_no_drafts():
    requests = [decoding(TEXT, TEXT[:20], request_id) for request_id in range(64)]
    assert new_speculator(row_cost=0.25).propose(requests[:1], room=100)
    assert not new_speculator(row_cost=0.25).propose(requests, room=100)
    assert new_speculator(row_cost=0.001).propose(requests, room=100)


def test_payoff_declines_when_lost_overlap_outweighs_the_gain():
    payoff = Payoff(0.01)
    assert payoff.rows_to_add(1, [0.3]) == 1
    for _ in range(50):
        payoff.observe(requests=1, rows=1, seconds=0.01, host_share=0.5)
    assert payoff.rows_to_add(1, [0.3]) == 0
    assert payoff.rows_to_add(1, [0.9, 0.8, 0.7]) == 3
