"""On the CPU kernels, a result has the same bits cold and alone as in any traffic."""

import random
from array import array
from collections import Counter
from dataclasses import replace as with_fields
from functools import partial

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from klpm.engine import LLM, SamplingParams
from klpm.engine.frontend.requests import EmbeddingRequest, GenerationRequest, ScoringRequest
from klpm.engine.scheduling.request import State
from klpm.engine.startup import build
from klpm.kernels.attention import plan
from klpm.kernels.records import ITEM, as_records
from support.backends import EMULATED, NATIVE, as_long, native_backend
from support.families import FAMILY_SHAPES
from support.models import save_tiny_llama
from support.oracle import always_draft
from support.ranks import reusable_workers
from support.stored import always_load, empty_the_pool

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs native kernels")

SHAPE = {"num_attention_heads": 4, "num_key_value_heads": 2, "max_position_embeddings": 4096}
WINDOWED = FAMILY_SHAPES["gemma3"] | {"sliding_window": 600}
VARIANTS = {
    "bfloat16": ({}, {"dtype": "bfloat16"}),
    "float32": ({}, {"dtype": "float32"}),
    "quantized, int16 cache": ({}, {"quantization": "int8"}),
    "experts": (FAMILY_SHAPES["mixtral"], {"dtype": "bfloat16"}),
    "quantized experts": (FAMILY_SHAPES["qwen3-moe"], {"quantization": "int8"}),
    "hybrid": (FAMILY_SHAPES["qwen3.5"], {"quantization": "int8"}),
    "hybrid, few states": (FAMILY_SHAPES["qwen3.5-moe"], {"state_cache_gib": 6e-4}),
    "windowed, float16": (FAMILY_SHAPES["mistral"] | {"sliding_window": 300}, {"dtype": "float16"}),
    "windowed, int8 cache": (WINDOWED, {"quantization": "int8", "kv_cache_dtype": "int8"}),
    "shared KV with few windows": (
        FAMILY_SHAPES["gemma4-shared"] | {"sliding_window": 300},
        {"dtype": "bfloat16", "state_cache_gib": 2e-3},
    ),
    "sinks, few windows": (
        FAMILY_SHAPES["gpt-oss"],
        {"quantization": "int8", "state_cache_gib": 9e-4},
    ),
}
ALONE = {
    "enable_prefix_caching": False,
    "speculation": "off",
    "max_num_seqs": 1,
    "max_num_batched_tokens": 4096,
    "kv_cache_tokens": 4096,
}
CONDITIONS = {"hit", "group", "split", "pause", "preemption", "draft", "disk"}


def random_requests(rng, longest):
    """Their prompts branch from one text. Replies begin just before the end of a span."""
    text, requests = rng.choices(range(10, 300), k=longest), []
    for index in range(10):
        length = rng.randint(2, longest // 256) * 256 - rng.randint(1, 12) if index else longest
        prompt = text[: length - rng.choice([1, 9, 40, 300])]
        prompt += rng.choices(range(10, 300), k=length - len(prompt))
        params = SamplingParams(
            temperature=index % 2 * 0.9,
            seed=index,
            top_p=0.9,
            max_tokens=rng.randint(20, 40),
            ignore_eos=True,
            logprobs=rng.choice([0, 1, 5]),
        )
        requests.append(GenerationRequest(prompt=prompt, params=params))
    scored = with_fields(requests[1].params, prompt_logprobs=2, max_tokens=2)
    return [
        *requests,
        GenerationRequest(prompt=text[:530], params=scored),
        ScoringRequest(query=text[:780], items=[[11, 12]], label_token_ids=[20, 21]),
        EmbeddingRequest(inputs=[text[:800]]),
    ]


def prepared(llm, request):
    frontend = llm._frontend
    if isinstance(request, ScoringRequest):
        return frontend.prepare_scoring(request)[0]
    if isinstance(request, EmbeddingRequest):
        return frontend.prepare_embedding(request)[0]
    return frontend.prepare([request])[0][0]


def result_of(choice):
    reply = choice.reply
    scores = reply.logprobs, reply.prompt_logprobs, reply.label_logprobs, reply.embedding
    assert any(scores)
    return reply.token_ids, *scores


def alone(model, options, requests):
    with LLM(model, **options | ALONE | {"state_cache_gib": None}) as llm:
        choices = [prepared(llm, request) for request in requests]
        llm._run(choices, progress=False)
    return list(map(result_of, choices))


def in_traffic(llm, requests, expected, rng, seen):
    """Requests arrive in random order between steps. Half come with a partly wrong prediction."""
    engine, choices = llm._engine, [prepared(llm, request) for request in requests]
    by_id = {choice.submission.request_id: choice for choice in choices}
    arrivals = rng.sample(range(len(choices)), len(choices))
    while arrivals or engine.has_work:
        while arrivals and rng.random() < 0.6:
            index = arrivals.pop()
            guess = [11 if rng.random() < 0.2 else token for token in expected[index][0]]
            prediction = array("i", guess * (index % 2)).tobytes()
            engine.add(replace(choices[index].submission, prediction=prediction, priority=-index))
        for event in engine.step():
            by_id[event.request_id].feed(event)
        states = [request.state for request in engine.scheduler.roster.requests.values()]
        seen["pause"] += states.count(State.PAUSABLE) > 1
    return list(map(result_of, choices))


def watch_plans(llm, seen):
    planner = llm._engine.runner.planner

    def watched(step, make=planner.plan):
        batch = make(step)
        items, is_decode = as_records(batch.plan.items, ITEM), (step.counts == 1).all()
        seen["group"] += is_decode and (items["entries"] > 1).any()
        seen["split"] += len(step.counts) == 1 and len(batch.plan.merges) > 0
        return batch

    planner.plan = watched


def compare(model, options, rng, folder, monkeypatch, longest=2400, engines=3):
    """Returns how often each condition came up."""
    requests, seen = random_requests(rng, longest), Counter()
    always_load(monkeypatch)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    expected = alone(model, options, requests)
    for turn, block_size in enumerate(rng.sample([16, 48, 512], engines)):
        pool_tokens = 3 * longest if turn == 0 else longest + 40 + block_size
        monkeypatch.setattr(torch, "get_num_threads", partial(int, rng.choice([2, 3, 9])))
        settings = {
            "block_size": block_size,
            "kv_cache_tokens": pool_tokens // block_size * block_size,
            "max_num_batched_tokens": rng.choice([45, 200, 512]),
            "k": rng.choice([1, 2, "auto"]) if turn else "auto",
            "enforce_eager": rng.random() < 0.3,
            "kv_disk_cache": str(folder / f"cache {block_size}"),
        }
        with LLM(model, **options | settings) as llm:
            always_draft(llm)
            watch_plans(llm, seen)
            for _ in range(2):
                assert in_traffic(llm, requests, expected, rng, seen) == expected, settings
                empty_the_pool(llm)
            stats = llm._engine.stats()
        seen["hit"] += stats.hit_tokens
        seen["preemption"] += stats.preemptions
        seen["draft"] += sum(stats.drafts.accepted_by_position)
        seen["disk"] += stats.tiers["disk"].hit_tokens
    return +seen


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", [*NATIVE, *map(as_long, EMULATED)])
def test_any_traffic(tmp_path, monkeypatch, name, variant):
    shape, options = VARIANTS[variant]
    model = save_tiny_llama(tmp_path / "model", **SHAPE | shape)
    monkeypatch.setattr(build, "select_backend", lambda _, config: native_backend(name, config))
    rng = random.Random(variant)
    if name == NATIVE[0]:
        assert set(compare(model, options, rng, tmp_path, monkeypatch)) == CONDITIONS
    else:  # The builds differ only in their kernels, and emulated ones are slow.
        seen = compare(model, options, rng, tmp_path, monkeypatch, longest=1100, engines=1)
        assert {"hit", "group", "draft"} <= set(seen)


@pytest.mark.long
def test_four_ranks(tmp_path, monkeypatch):
    """With more than two, the order of the sum over the ranks matters."""
    model, threads = save_tiny_llama(tmp_path / "model", **SHAPE), torch.get_num_threads()
    options = {"quantization": "int8", "tensor_parallel_size": 4}
    with reusable_workers():
        compare(model, options, random.Random(0), tmp_path, monkeypatch, longest=900, engines=1)
    torch.set_num_threads(threads)


def test_another_order_of_one_sum_is_noticed(tmp_path, monkeypatch):
    """Lets a sequence's own keys run on in one item, past the end of their subtree."""
    monkeypatch.setattr(plan, "_subtree_ends", lambda starts: np.full(len(starts), 2**31 - 1))
    model = save_tiny_llama(tmp_path / "model", **SHAPE)
    with pytest.raises(AssertionError, match="block_size"):
        compare(model, {"dtype": "float32"}, random.Random(0), tmp_path, monkeypatch)
