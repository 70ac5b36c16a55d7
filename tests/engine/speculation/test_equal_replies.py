"""Real tiny models give the same replies with and without speculation."""

import random
from array import array
from functools import cache
from typing import NamedTuple

import pytest
import torch
from msgspec.structs import replace

from klpm.engine import LLM, SamplingParams
from klpm.engine.frontend.requests import GenerationRequest
from klpm.engine.llm import _output
from klpm.kernels.cpu.library import runnable_instruction_sets
from support.models import EOS_ID, save_tiny_llama
from support.oracle import always_draft
from support.ranks import reusable_workers

needs_native = pytest.mark.skipif(not runnable_instruction_sets(), reason="needs native kernels")

OPTIONS = {
    "dtype": "float32",
    "kv_cache_tokens": 96,
    "max_num_batched_tokens": 24,
    "max_num_seqs": 4,
}
SCHEMA = {
    "type": "object",
    "properties": {"is_ready": {"type": "boolean"}, "size": {"enum": ["small", "größe"]}},
    "required": ["is_ready", "size"],
    "additionalProperties": False,
}
PENALTIES = {"presence_penalty": 0.7, "frequency_penalty": 0.4, "repetition_penalty": 1.3}
FEATURES = [
    {},
    {"logprobs": 2, "logit_bias": {30: 7, 31: 7, 32: 7}, **PENALTIES},
    {"json_schema": SCHEMA, "logprobs": 0, **PENALTIES},
    {"json_schema": SCHEMA},
    {"min_tokens": 9, "logit_bias": {EOS_ID: 100}},
    {"stop": ["e", "t"], "min_tokens": 6},
    {"stop_token_ids": list(range(40, 80)), "min_tokens": 4},
    {"allowed_token_ids": [50, 51, 52], "frequency_penalty": 1.5, "logprobs": 1},
]


class Job(NamedTuple):
    prompt: list[int]
    params: SamplingParams


def random_jobs(seed, features, max_tokens):
    rng, jobs = random.Random(seed), []
    for index, fields in enumerate(features):
        prompt = rng.choices(range(10, 300), k=rng.randint(3, 12) if index else 50)
        params = SamplingParams(
            temperature=(index + seed) % 2 * 0.8,
            seed=index,
            max_tokens=max_tokens - rng.randrange(4),
            **fields,
        )
        jobs.append(Job(prompt, params))
    return jobs


def undisturbed(llm, jobs):
    return [llm.generate(*job, progress=False)[0].outputs[0] for job in jobs]


def with_mistakes(tokens, wrong_token=11):
    predicted = [wrong_token if index % 7 == 5 else token for index, token in enumerate(tokens)]
    return array("i", predicted).tobytes()


def assert_equal_in_traffic(llm, jobs, expected, wrong_token=11):
    """Each step brings a more urgent request. A copy of the first is aborted within its reply."""
    engine, frontend = llm._engine, llm._frontend
    always_draft(llm)
    if not engine.matchers.has_vocabulary:
        engine.matchers.learn(frontend.tokenizer.vocabulary(frontend.intake.eos_token_ids))
    requests = [
        GenerationRequest(prompt=job.prompt, params=job.params, priority=-index)
        for index, job in enumerate([*jobs, jobs[0]])
    ]
    choices = [choice for (choice,) in frontend.prepare(requests)]
    by_id = {choice.submission.request_id: choice for choice in choices}
    arrivals = list(zip(choices, [*expected, expected[0]], strict=True))
    before, has_paused, until_abort = engine.stats(), False, []
    while arrivals or engine.has_work:
        if arrivals:
            choice, output = arrivals.pop(0)
            prediction = with_mistakes(output.token_ids, wrong_token)
            engine.add(replace(choice.submission, prediction=prediction))
            while engine.matchers:
                assert not engine._add_compiled()
        for event in engine.step():
            choice = by_id[event.request_id]
            if choice is choices[-1]:
                until_abort.append(event.token_id)
            elif not choice.reply.finish_reason:
                choice.feed(event)
            if choice.reply.finish_reason or (choice is choices[-1] and len(until_abort) > 3):
                engine.abort(event.request_id)
        # The first prompt is long, so the second request overtakes it.
        is_second_ahead = choices[1].reply.token_ids and not choices[0].reply.token_ids
        has_paused |= bool(is_second_ahead and engine.scheduler.roster.prefilling)

    assert until_abort == expected[0].token_ids[: len(until_abort)]
    for choice, wanted in zip(choices[:-1], expected, strict=True):
        (output,) = _output(choice.prompt_token_ids, [choice]).outputs
        assert output.token_ids == wanted.token_ids
        assert (output.text, output.finish_reason) == (wanted.text, wanted.finish_reason)
        for entry, other in zip(output.logprobs or [], wanted.logprobs or [], strict=True):
            assert entry.token_id == other.token_id
            assert entry.logprob == pytest.approx(other.logprob, abs=1e-3)
            assert entry.top == pytest.approx(other.top, abs=1e-3)
    after = engine.stats()
    accepted = sum(after.drafts.accepted_by_position) - sum(before.drafts.accepted_by_position)
    assert 0 < accepted < after.drafts.drafted_tokens - before.drafts.drafted_tokens
    assert has_paused and after.used_pages == 0
    return after.preemptions - before.preemptions


@pytest.fixture(scope="module")
def cases(tiny_model):
    @cache
    def case(backend, seed):
        jobs = random_jobs(seed, FEATURES, max_tokens=36)
        with LLM(tiny_model, backend=backend, speculation="off", **OPTIONS) as llm:
            return jobs, undisturbed(llm, jobs)

    return case


@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("backend", ["reference", pytest.param("cpu", marks=needs_native)])
def test_every_feature_greedy_and_seeded(tiny_model, cases, backend, overlaps):
    with LLM(tiny_model, backend=backend, **OPTIONS) as llm:
        llm._engine.overlaps = overlaps
        preemptions = [assert_equal_in_traffic(llm, *cases(backend, seed)) for seed in range(2)]
    assert any(preemptions)


def test_two_ranks(tiny_model, cases):
    threads = torch.get_num_threads()
    options = OPTIONS | {"backend": "reference", "tensor_parallel_size": 2}
    try:
        with reusable_workers(), LLM(tiny_model, **options) as llm:
            llm._engine.overlaps = True
            assert_equal_in_traffic(llm, *cases("reference", 0))
    finally:
        torch.set_num_threads(threads)


def test_interpreted_triton(tmp_path):
    save_tiny_llama(tmp_path, num_hidden_layers=1)
    jobs = random_jobs(1, [FEATURES[1], FEATURES[2]], max_tokens=10)
    with LLM(tmp_path, backend="reference", speculation="off", **OPTIONS) as llm:
        expected = undisturbed(llm, jobs)
    with LLM(tmp_path, backend="triton", **OPTIONS) as llm:
        assert llm._engine.overlaps
        assert_equal_in_traffic(llm, jobs, expected)


def test_guessed_ids_with_no_text_reach_neither_penalties_nor_grammars(tmp_path):
    save_tiny_llama(tmp_path, vocab_size=384, tokenizer=320)
    jobs = random_jobs(0, FEATURES[:4], max_tokens=30)
    with LLM(tmp_path, backend="reference", speculation="off", **OPTIONS) as llm:
        expected = undisturbed(llm, jobs)
    with LLM(tmp_path, backend="reference", **OPTIONS) as llm:
        assert_equal_in_traffic(llm, jobs, expected, wrong_token=383)


def test_a_schemas_keys_are_drafted_with_no_text_to_copy(tiny_model):
    with LLM(tiny_model, backend="reference", **OPTIONS) as llm:
        always_draft(llm)
        params = SamplingParams(temperature=0, max_tokens=8, json_schema=SCHEMA)
        undisturbed(llm, [Job([10], params)])
        assert sum(llm._engine.stats().drafts.accepted_by_position) >= 4


def logits_by_position(llm, prompt, prediction=b""):
    """Also returns the reply and each step's positions. A later row replaces a rejected one."""
    engine, rows, steps = llm._engine, {}, []
    sample, add = engine.sampler.sample, engine.add

    def recording(step, logits, out):
        rows.update(zip(step.sampled_positions, logits.clone(), strict=True))
        steps.append(step.sampled_positions)
        return sample(step, logits, out)

    engine.sampler.sample = recording
    engine.add = lambda submission: add(replace(submission, prediction=prediction))
    params = SamplingParams(temperature=0, max_tokens=30, ignore_eos=True)
    (output,) = undisturbed(llm, [Job(prompt, params)])
    return torch.stack([rows[position] for position in sorted(rows)]), output.token_ids, steps


@needs_native
def test_quantized_logits_have_the_same_bits_with_a_draft_across_a_cut(tiny_model):
    prompt = random.Random(0).choices(range(10, 300), k=245)
    options = {"backend": "cpu", "quantization": "int8", "kv_cache_tokens": 512}
    with LLM(tiny_model, speculation="off", **options) as llm:
        expected, reply, _ = logits_by_position(llm, prompt)
    with LLM(tiny_model, **options) as llm:
        always_draft(llm)
        prediction = array("i", [*reply[:18], 11, *reply[19:]]).tobytes()
        logits, _, steps = logits_by_position(llm, prompt, prediction)
    assert any({250, 260} <= set(positions) for positions in steps)
    assert torch.equal(logits, expected)
