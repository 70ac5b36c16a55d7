"""Requests that arrive between the steps of a real engine, checked against transformers."""

import random
from collections import defaultdict

import torch

from support.oracle import greedy

OPTIONS = {"dtype": "float32", "kv_cache_tokens": 12 * 16, "max_num_batched_tokens": 16}
"""The budget is the smallest chunk that pacing gives, so the machine's speed does not cut one."""


def tokens(count, seed):
    return random.Random(seed).choices(range(4, 300), k=count)


LONG = tokens(100, 0)


class Arrivals:
    """Starts from an empty cache. Requests are known by their ids."""

    def __init__(self, llm, oracle):
        self.engine, self._intake, self._oracle = llm._engine, llm._frontend.intake, oracle
        self.engine.reset()
        self.finished, self.cached = [], {}
        self._prompts, self._replies, self._logits = {}, defaultdict(list), defaultdict(dict)
        sample = self.engine.sampler.sample

        def record(step, logits, *rest):
            rows = zip(step.sampled, step.sampled_positions, logits, strict=True)
            for request, position, row in rows:  # A rejected draft's rows come again.
                self._logits[request.id][position] = row.cpu().clone()
            return sample(step, logits, *rest)

        self.engine.sampler.sample = record

    def add(self, prompt, max_tokens=2, priority=0):
        (submission,) = self._intake.accept(prompt, greedy(max_tokens), priority=priority)
        self._prompts[submission.request_id] = prompt
        self.engine.add(submission)
        return submission.request_id

    def step(self, count=1):
        for _ in range(count):
            for event in self.engine.step():
                self._replies[event.request_id].append(event.token_id)
                self.cached[event.request_id] = event.cached_tokens
                if event.finish_reason:
                    self._check(event.request_id)
                    self.finished.append(event.request_id)

    def finish(self):
        while self.engine.has_work:
            self.step()
        assert self.engine.stats().used_pages == 0

    @torch.no_grad()
    def _check(self, request):
        reply = self._replies[request]
        known = torch.tensor([self._prompts[request] + reply[:-1]])
        expected = self._oracle(known, logits_to_keep=len(reply)).logits[0]
        rows = list(self._logits[request].values())[: len(reply)]
        torch.testing.assert_close(torch.stack(rows), expected, atol=1e-3, rtol=0)
        assert reply == expected.argmax(-1).tolist()


def a_match_ends_inside_a_page(run):
    run.add(LONG[:43])
    run.finish()
    requests = [run.add([*LONG[:shared], 3, 3]) for shared in (5, 21, 41)]
    same = run.add(LONG[:43])
    run.finish()
    assert [run.cached[request] for request in [*requests, same]] == [5, 21, 41, 42]


def a_short_request_overtakes(run):
    long = run.add(LONG, max_tokens=1)
    run.step()
    short = run.add(tokens(5, 1), max_tokens=1)
    run.step(2)  # With overlap, the second commits the first.
    assert run.finished == [short]
    run.finish()
    assert run.finished == [short, long]


def a_sibling_overtakes(run):
    long = run.add(LONG, max_tokens=1)
    run.step()
    sibling = run.add([*LONG[:40], 3, 3], max_tokens=1)
    run.finish()
    assert run.finished == [sibling, long]
    assert run.cached[sibling] == 16, "it may use only what was written"


def priorities_decide_the_order(run):
    late = run.add(tokens(20, 1), max_tokens=1, priority=1)
    run.step()
    usual = run.add(tokens(30, 2), max_tokens=1)
    urgent = run.add(tokens(40, 3), max_tokens=1, priority=-1)
    run.finish()
    assert run.finished == [urgent, usual, late]


def a_paused_request_is_aborted(run):
    long = run.add(LONG)
    run.step(2)
    sibling = run.add([*LONG[:20], *[3] * 25])
    run.step()
    assert run.engine.stats().running == 2
    run.engine.abort(long)
    again = run.add(LONG[:50])
    run.finish()
    assert set(run.finished) == {sibling, again}
    assert (run.cached[sibling], run.cached[again]) == (20, 32)


def a_prefill_is_preempted(run):
    requests = {run.add(tokens(95, seed), max_tokens=4) for seed in (1, 2)}
    run.finish()
    assert set(run.finished) == requests and run.engine.stats().preemptions


CASES = [
    a_match_ends_inside_a_page,
    a_short_request_overtakes,
    a_sibling_overtakes,
    priorities_decide_the_order,
    a_paused_request_is_aborted,
    a_prefill_is_preempted,
]
