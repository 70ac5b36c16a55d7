"""The engine closes a reasoning block exactly where a plain loop over transformers would."""

import random
from array import array

import pytest
import torch

from klpm.engine import LLM
from klpm.engine.protocol import Sampling, Submission, ThinkingBudget
from support.oracle import always_draft, load_oracle

REPLY_TOKENS = 20
UNUSED_ID = 319


def places_after(tag, reply):
    return [end for end in range(len(reply) + 1) if reply[:end][-len(tag) :] == tag]


@torch.no_grad()
def plain_reply(oracle, prompt, budget=None):
    reply = []
    while len(reply) < REPLY_TOKENS:
        token = int(oracle(torch.tensor([prompt + reply])).logits[0, -1].argmax())
        if budget and len(reply) + 1 >= budget.tokens:
            if budget.is_open:
                is_inside = budget.closing_id not in reply
            elif starts := places_after(budget.opening_ids, reply):
                is_inside = budget.closing_id not in reply[starts[0] :]
            else:
                is_inside = False
            if is_inside:
                token = budget.closing_id
        reply.append(token)
    return reply


@pytest.fixture(scope="module")
def cases(tiny_model):
    """The tags are tokens that the model writes early, late or never."""
    oracle, rng, cases = load_oracle(tiny_model), random.Random(0), []
    for _ in range(24):
        prompt = rng.choices(range(10, 300), k=rng.randint(3, 12))
        free = plain_reply(oracle, prompt)
        opening_id, closing_id = rng.sample(sorted({*free[:3], *free[5::5], UNUSED_ID}), 2)
        budget = ThinkingBudget(
            tokens=rng.randrange(14),
            opening_ids=rng.choice([[opening_id], [opening_id], free[:3], [free[0], UNUSED_ID]]),
            closing_id=closing_id,
            is_open=rng.random() < 0.4,
        )
        cases.append((prompt, budget, free, plain_reply(oracle, prompt, budget)))
    forced = sum(free != expected for *_, free, expected in cases)
    assert 6 <= forced <= len(cases) - 6
    return cases


@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("predicted", ["nothing", "the free reply", "the right reply"])
def test_with_drafts_overlap_and_preemption(tiny_model, cases, overlaps, predicted):
    with LLM(tiny_model, dtype="float32", kv_cache_tokens=96, max_num_seqs=4) as llm:
        engine = llm._engine
        engine.overlaps = overlaps
        always_draft(llm)
        for key, (prompt, budget, free, expected) in enumerate(cases):
            prediction = {"nothing": [], "the free reply": free, "the right reply": expected}
            submission = Submission(
                request_id=key,
                prompt=array("i", prompt).tobytes(),
                max_tokens=REPLY_TOKENS,
                sampling=Sampling(thinking=budget),
                prediction=array("i", prediction[predicted]).tobytes(),
            )
            engine.add(submission)
        replies = [[] for _ in cases]
        while engine.has_work:
            for event in engine.step():
                replies[event.request_id].append(event.token_id)
        stats = engine.stats()
    assert replies == [expected for *_, expected in cases]
    assert stats.preemptions
    assert predicted == "nothing" or stats.drafts.accepted_by_position[1]
