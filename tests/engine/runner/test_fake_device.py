"""Whole steps on the meta device, where reading a value on the host is an error."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from klpm.engine.loading.config import config_from_values
from klpm.engine.loading.formats import open_checkpoint
from klpm.engine.loading.weights import load_weights
from klpm.engine.model.decoder import Decoder
from klpm.engine.model.sharding import Shard
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import Sampling, Submission
from klpm.engine.runner.inputs import upload
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.runner import Runner
from klpm.engine.sampling.penalties import Penalties
from klpm.engine.sampling.sampler import Sampler
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.step_plan import StepPlan, placeholder_for
from klpm.engine.startup.recording import padded_graphs
from klpm.engine.startup.warm_up import warm_up
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig
from klpm.kernels.sampling.draws import DRAW_WORDS

META = torch.device("meta")
MAX_TOKENS, MAX_POSITIONS, MAX_SEQS = 256, 512, 8
MODEL = config_from_values(
    {
        "model_type": "llama",
        "vocab_size": 317,  # So that the logits have padding.
        "hidden_size": 64,
        "intermediate_size": 160,
        "num_hidden_layers": 2,
        "num_attention_heads": 32,
        "num_key_value_heads": 8,
        "head_dim": 128,
        "max_position_embeddings": MAX_POSITIONS,
    }
)
STEPS = {
    "prefill": ([0, 32], [70, 9], [1, 1]),
    "chunk without logits": ([0], [64], [0]),
    "mixed": ([400, 0], [1, 33], [1, 0]),
    "several outputs of one sequence": ([400, 90], [4, 9], [4, 3]),
    "one long decode": ([500], [1], [1]),
    "padded decodes on one prefix": ([300] * 5, [1] * 5, [1] * 5),
}


class Traffic(TorchDispatchMode):
    """Notes each operation that involves both the host and the device."""

    def __init__(self):
        super().__init__()
        self.crossings = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = operation(*args, **kwargs)
        if len({t.device for t in tensors_in(args, kwargs, result)}) > 1:
            is_async = kwargs.get("non_blocking") or args[-1] is True
            self.crossings.append("upload" if is_async and result.is_meta else str(operation))
        return result


class OneOfMany(Ranks):
    def __init__(self, size):
        super().__init__(META)
        self._size = size

    def all_reduce(self, tensor):
        assert tensor.is_meta and tensor.is_contiguous()  # NCCL takes nothing else.

    broadcast = all_reduce

    def join_columns(self, tensor):
        self.all_reduce(tensor)
        return torch.cat([tensor] * self._size, 1)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def on_device(name, grid, *arguments, **constants):
    assert all(tensor.is_meta for tensor in tensors_in(arguments)), name
    assert all(type(size) is int for size in grid), name


def capture(run):
    with Traffic() as traffic:
        run()
    assert not traffic.crossings
    return run


def make_runner(size, launch):
    shard, ranks = Shard.of(MODEL, size - 1, size), OneOfMany(size)
    config = KernelConfig(
        device=META,
        dtype=torch.bfloat16,
        num_heads=len(shard.units(MODEL.heads.queries)),
        num_kv_heads=len(shard.units(MODEL.heads.kv)),
        head_dim=MODEL.heads.size,
        block_size=16,
    )
    backend = TritonBackend(config, (TARGETS["sm_80"], launch))
    weights = load_weights(open_checkpoint("", MODEL, dummy=True), MODEL, shard, backend)
    model = Decoder(
        MODEL, weights, {MODEL.heads: backend}, ranks.all_reduce, MAX_TOKENS, MAX_POSITIONS
    )
    return Runner(model, ranks, MAX_SEQS)


def add_graphs(runner):
    """Only up to 64 tokens, so that some steps stay eager."""
    graphs = runner.graphs = padded_graphs(runner, capture)
    graphs.sizes = [1, 8, 64]
    for size in graphs.sizes:
        graphs.graph(size)


def run_step(runner, starts, counts, outputs, copies=0):
    """The first token is a placeholder for one that the previous step sampled."""
    plan = StepPlan(
        token_ids=np.array([placeholder_for(0), *range(sum(counts) - 1)], np.int32),
        pages=np.arange(MAX_POSITIONS // 16, dtype=np.int32),
        tables=np.zeros(len(starts), np.int32),
        starts=np.array(starts, np.int32),
        counts=np.array(counts, np.int32),
        outputs=np.array(outputs, np.int32),
        copy_sources=np.arange(copies, dtype=np.int32),
        copy_targets=np.arange(copies, dtype=np.int32) + 1,
    )
    for logits in runner.run(plan):
        assert logits.shape == (sum(outputs), MODEL.vocab_size)
        (draws,) = upload([np.zeros(len(logits) * DRAW_WORDS, np.int32)], META)
        runner.backend.sample(logits, draws.view(-1, DRAW_WORDS), runner.sampled[: len(logits)])


@pytest.mark.parametrize("size", [1, 8])
@torch.inference_mode()
def test_a_step_uploads_its_inputs_and_draws_and_waits_for_nothing(size):
    runner = make_runner(size, on_device)
    add_graphs(runner)
    for name, (starts, counts, outputs) in STEPS.items():
        with Traffic() as traffic:
            run_step(runner, starts, counts, outputs)
        assert traffic.crossings == ["upload"] * (2 if any(outputs) else 1), name


@torch.inference_mode()
def test_page_copies_take_one_more_upload_and_wait_for_nothing():
    runner = make_runner(1, on_device)
    runner.allocate_pool(33)
    add_graphs(runner)
    for name in ("prefill", "one long decode"):
        with Traffic() as traffic:
            run_step(runner, *STEPS[name], copies=3)
        assert traffic.crossings == ["upload"] * 3, name


@pytest.mark.parametrize("size", [1, 8])
@torch.inference_mode()
def test_nothing_compiles_after_the_warm_up(size):
    recorder = pytest.importorskip("klpm.kernels.gpu.offline").Recorder(TARGETS["sm_80"])
    runner = make_runner(size, recorder)
    warm_up(runner, MAX_TOKENS, MAX_POSITIONS)
    warm = len(recorder.variants)
    runner.allocate_pool(33)
    add_graphs(runner)
    for step in STEPS.values():
        run_step(runner, *step)
    assert warm and [variant.name for variant in recorder.variants[warm:]] == []


@torch.inference_mode()
def test_logprobs_labels_and_penalties_wait_for_nothing_either(monkeypatch):
    for module in ("sampler", "logprobs"):
        monkeypatch.setattr(f"klpm.engine.sampling.{module}.Download", lambda tensor: None)
    runner, scheduler = make_runner(1, on_device), Scheduler(SchedulerOptions(), 32, MAX_TOKENS)
    sampler = Sampler(runner.backend, Penalties(runner.backend, MAX_SEQS, 300), 300, seed=0)
    edited = Sampling(repetition_penalty=1.1, logit_bias={3: 1.0}, min_tokens=2, logprobs=0)
    for key, sampling in enumerate([Sampling(prompt_logprobs=2), Sampling(labels=[1, 2]), edited]):
        submission = Submission(key, bytes(4 * 50), 5, frozenset([2]), sampling)
        sampler.add(submission)
        scheduler.add(submission)
    step = scheduler.schedule()
    with Traffic() as traffic:
        sampler.run(step, sampler.collect(step, runner.run(step.plan())), runner.sampled[:3])
    assert set(traffic.crossings) == {"upload"}
