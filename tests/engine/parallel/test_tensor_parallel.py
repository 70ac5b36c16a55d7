"""Sharding and the ranks' protocol, on real Gloo ranks."""

import math
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, SamplingParams, StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.engine.model.sharding import Shard
from support import interleaving
from support.models import save_as_gguf, save_tiny_llama
from support.oracle import assert_matches, greedy, load_oracle
from support.ranks import reusable_workers

PROMPTS = [list(range(10, 60)), list(range(10, 45)), [7]]


@pytest.fixture(scope="module")
def _workers():
    with reusable_workers() as edits:
        yield edits


@pytest.fixture
def edits(_workers):
    threads = torch.get_num_threads()
    yield _workers
    _workers.clear()
    torch.set_num_threads(threads)


def test_fewer_kv_heads_than_ranks(tiny_model, edits):
    config = load_config(tiny_model)
    shards = [Shard.of(config, rank, 4) for rank in range(4)]
    assert [list(shard.units(config.heads.kv)) for shard in shards] == [[0], [0], [1], [1]]
    with LLM(tiny_model, dtype="float32", tensor_parallel_size=4) as llm:
        assert_matches(llm, load_oracle(tiny_model), PROMPTS, 3)


def test_a_shape_that_cannot_be_split_is_refused_with_the_sizes_that_work(demo_gguf):
    with pytest.raises(StartupError, match=r"3 KV heads; sizes that work: 1, 3, 9$"):
        LLM(demo_gguf, tensor_parallel_size=2)


@pytest.mark.parametrize("as_gguf", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_an_odd_vocabulary(tmp_path, edits, as_gguf, tied):
    shape = {"vocab_size": 301, "intermediate_size": 131, "tie_word_embeddings": tied}
    path = folder = save_tiny_llama(tmp_path / "model", **shape)
    if not tied:  # One large, positive feature that makes every real logit negative.
        tensors = load_file(folder / "model.safetensors")
        tensors["model.embed_tokens.weight"][:, 0], tensors["lm_head.weight"][:, 0] = 20, -5
        save_file(tensors, tmp_path / "edited")
        (tmp_path / "edited").replace(folder / "model.safetensors")
        assert load_oracle(folder)(torch.tensor(PROMPTS[:1])).logits.max() < 0
    if as_gguf:
        path = save_as_gguf(folder, tmp_path / "model.gguf")
    backend = "reference" if as_gguf else "auto"
    with LLM(path, dtype="float32", backend=backend, tensor_parallel_size=2) as llm:
        assert_matches(llm, load_oracle(folder), PROMPTS, 3)


@pytest.mark.parametrize("backend", ["reference", "auto", "triton"])
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("family", ["mistral", "qwen2", "qwen3"])
def test_each_family(tmp_path, edits, family, ranks, backend):
    shape = {
        "head_dim": 12,
        "num_attention_heads": 6,
        "num_hidden_layers": 1 if backend == "triton" else 2,
    }
    save_tiny_llama(tmp_path, family=family, **shape)
    options = {"dtype": "float32", "device": "cpu", "backend": backend}
    with LLM(tmp_path, tensor_parallel_size=ranks, **options) as llm:
        assert_matches(llm, load_oracle(tmp_path), [list(range(10, 29))], 2)


def test_a_rank_reads_only_its_own_slice(tiny_model, edits, monkeypatch):
    read, values = SafetensorsCheckpoint.read, []

    def count(*arguments):
        tensor = read(*arguments)
        if tensor.ndim == 2:
            values.append(tensor.numel())
        return tensor

    monkeypatch.setattr(SafetensorsCheckpoint, "read", count)
    LLM(tiny_model, tensor_parallel_size=2).close()
    stored = load_file(tiny_model / "model.safetensors").values()
    assert sum(values) * 2 == sum(tensor.numel() for tensor in stored if tensor.ndim == 2)


def test_all_ranks_use_the_smallest_pool_and_rank_0s_samples(tiny_model, edits):
    def shrink(assignment):
        assignment.options = replace(assignment.options, kv_cache_tokens=50 * 16, seed=5)

    edits.append(shrink)
    prompts = [[4 + i] * (100 + i) for i in range(20)]
    # A stop string aborts its request while a step for it is in flight.
    params = [SamplingParams(seed=i, max_tokens=24, stop=["e", "!"][i % 2]) for i in range(20)]
    alone = LLM(tiny_model, dtype="float32").generate(prompts, params, progress=False)
    options = {"kv_cache_tokens": 80 * 16, "max_num_batched_tokens": 4096, "block_size": 16}
    with LLM(tiny_model, dtype="float32", tensor_parallel_size=2, **options) as llm:
        llm._engine.overlaps = True
        assert llm._engine.info.kv_cache_tokens == 50 * 16
        assert llm.generate(prompts, params, progress=False) == alone
    assert {output.outputs[0].finish_reason for output in alone} == {"stop", "length"}


@pytest.mark.parametrize("k", [math.inf, "inf"], ids=repr)
def test_every_form_of_an_infinite_k_reaches_the_other_ranks(tiny_model, edits, k):
    with LLM(tiny_model, dtype="float32", tensor_parallel_size=2, k=k) as llm:
        assert_matches(llm, load_oracle(tiny_model), PROMPTS, 1)


@pytest.mark.parametrize("case", interleaving.CASES)
def test_requests_that_arrive_between_steps(tiny_model, edits, case):
    with LLM(tiny_model, tensor_parallel_size=2, **interleaving.OPTIONS) as llm:
        case(interleaving.Arrivals(llm, load_oracle(tiny_model)))


def test_a_plan_longer_than_one_message(tiny_model, edits):
    prompts = [[4 + i] * 500 for i in range(6)]
    with LLM(
        tiny_model, dtype="float32", tensor_parallel_size=2, max_num_batched_tokens=3000
    ) as llm:
        assert_matches(llm, load_oracle(tiny_model), prompts, 1)


def test_an_error_on_one_rank_stops_all_and_names_it(tiny_model, edits):
    def inflate(assignment):
        assignment.options = replace(assignment.options, kv_cache_tokens=10**13)

    edits.append(inflate)
    with pytest.raises(StartupError, match="rank 1: not enough memory"):
        LLM(tiny_model, tensor_parallel_size=2)
    edits.clear()
    with LLM(tiny_model, tensor_parallel_size=2) as llm:
        assert len(llm.generate([5], greedy(2), progress=False)[0].outputs[0].token_ids) == 2
