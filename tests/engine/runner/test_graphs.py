"""Steps of any shape through padded graphs, against transformers."""

import random
from contextlib import ExitStack

import numpy as np
import pytest
import torch

from klpm.engine import LLM
from klpm.engine.runner.graphs import MixedGraphs
from klpm.engine.scheduling.step_plan import StepPlan, placeholder_for
from klpm.engine.startup.recording import padded_graphs
from support.oracle import load_oracle

PAGES_EACH, SEQUENCES = 8, 3


@pytest.fixture
def make_runner(tiny_model):
    options = {"max_num_seqs": SEQUENCES, "kv_cache_tokens": 512, "max_model_len": 128}
    with ExitStack() as stack:

        def make(backend, **more):
            llm = LLM(tiny_model, dtype="float32", device="cpu", backend=backend, **options, **more)
            return stack.enter_context(llm)._engine.runner

        yield make


@pytest.mark.parametrize(("backend", "steps", "most"), [("reference", 12, 10), ("triton", 2, 5)])
@torch.inference_mode()
def test_any_pattern_of_output_rows(tiny_model, make_runner, backend, steps, most, monkeypatch):
    runner, rng = make_runner(backend), random.Random(3)
    runner.graphs = padded_graphs(runner, runner.backend.capture)
    monkeypatch.delattr("klpm.engine.runner.runner.upload_batch")  # No step may be eager.
    texts = np.array([rng.choices(range(4, 300), k=128) for _ in range(SEQUENCES)], np.int32)
    expected = load_oracle(tiny_model)(torch.from_numpy(texts).long()).logits
    starts = np.zeros(SEQUENCES, np.int32)
    for index in range(steps):
        counts = np.array([rng.randint(1, most) for _ in texts], np.int32)
        outputs = np.array([rng.randint(0, count) for count in counts], np.int32)
        outputs = {4: counts, 5: 0 * counts}.get(index, outputs)
        ends = starts + counts
        token_ids = np.concatenate([texts[i, starts[i] : ends[i]] for i in range(SEQUENCES)])
        runner.sampled[2], token_ids[0] = int(token_ids[0]), placeholder_for(2)
        step = StepPlan(
            token_ids=token_ids,
            pages=np.arange(SEQUENCES * PAGES_EACH, dtype=np.int32),
            tables=np.arange(SEQUENCES, dtype=np.int32) * PAGES_EACH,
            starts=starts,
            counts=counts,
            outputs=outputs,
        )
        wanted = torch.cat([expected[i, ends[i] - outputs[i] : ends[i]] for i in range(SEQUENCES)])
        actual = torch.cat([wanted[:0], *(logits.clone() for logits in runner.run(step))])
        torch.testing.assert_close(actual, wanted, atol=1e-3, rtol=0)
        starts = ends


def test_room_for_page_tables_follows_sequences_and_not_tokens(make_runner):
    runner = make_runner("reference", max_num_batched_tokens=600)
    graphs = padded_graphs(runner, runner.backend.capture)
    assert graphs.sizes[-1] == 512
    with torch.inference_mode():
        assert len(graphs.graph(512).batch.plan.pages) == SEQUENCES * PAGES_EACH


def test_only_a_backend_for_gpus_replays_prefill(make_runner):
    assert isinstance(make_runner("triton").graphs, MixedGraphs)
    assert not isinstance(make_runner("auto").graphs, MixedGraphs)
