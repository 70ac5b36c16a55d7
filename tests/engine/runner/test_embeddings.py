"""The engine's embeddings and label scores against transformers'."""

from array import array

import numpy as np
import pytest
import torch
from transformers import AutoModel

from klpm.engine import LLM, InvalidRequestError
from klpm.engine.frontend.requests import EmbeddingRequest
from klpm.engine.protocol import Sampling, Submission
from support.backends import TRITON
from support.models import save_tiny_embedder
from support.oracle import load_oracle
from support.ranks import reusable_workers

EMBED = Sampling(embeds=True)
LABELS = [40, 41]
LONG, SHORT = list(range(10, 43)), [7, 8, 9]
SIBLING = [*LONG[:20], 99, 98]


@pytest.fixture(scope="module")
def embedder(tmp_path_factory):
    return save_tiny_embedder(tmp_path_factory.mktemp("embedder"), num_hidden_layers=1)


@pytest.fixture
def _workers():
    threads = torch.get_num_threads()
    with reusable_workers():
        yield
    torch.set_num_threads(threads)


def run(engine, *requests):
    """The last event of each prompt and its `Sampling`."""
    for key, (prompt, sampling) in enumerate(requests):
        engine.add(Submission(key, array("i", prompt).tobytes(), 0, sampling=sampling))
    events = {}
    while engine.has_work:
        events |= {event.request_id: event for event in engine.step()}
    return [events[key] for key in range(len(requests))]


@torch.no_grad()
def assert_embeds(event, folder, prompt):
    expected = AutoModel.from_pretrained(folder)(torch.tensor([prompt])).last_hidden_state[0, -1]
    np.testing.assert_allclose(np.frombuffer(event.embedding, np.float32), expected, atol=1e-4)


def check_cold_and_cached(folder, **options):
    options |= {"dtype": "float32", "kv_cache_tokens": 512, "max_num_batched_tokens": 24}
    with LLM(folder, **options) as llm:
        engine = llm._engine
        engine.overlaps = True  # So a step overwrites the buffers before the last one is read.
        # The scored prompt's rows of logits come before the first embedding's.
        scored, short, long, sibling, labelled = run(
            engine,
            ([50, 51, 52, 53], Sampling(prompt_logprobs=0)),
            (SHORT, EMBED),
            (LONG, EMBED),
            (SIBLING, EMBED),
            ([60, 61, 62], Sampling(labels=LABELS)),
        )
        # One token each, which is a step for a graph.
        long_again, labelled_again, short_again = run(
            engine, (LONG, EMBED), ([60, 61, 62], Sampling(labels=LABELS)), (SHORT, EMBED)
        )
    assert scored.embedding is None and len(scored.logprobs.prompt) == 3
    assert short.cached_tokens == labelled.cached_tokens == 0
    assert long.cached_tokens + sibling.cached_tokens >= 16
    assert [e.cached_tokens for e in (long_again, labelled_again, short_again)] == [32, 2, 2]
    assert_embeds(sibling, folder, SIBLING)
    for event in (short, short_again):
        assert_embeds(event, folder, SHORT)
    for event in (long, long_again):
        assert_embeds(event, folder, LONG)
    logits = load_oracle(folder)(torch.tensor([[60, 61, 62]])).logits[0, -1]
    for event in (labelled, labelled_again):
        expected = logits.log_softmax(-1)[LABELS].tolist()
        assert event.logprobs.labels == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("backend", ["reference", "auto", *TRITON])
def test_each_backend(embedder, backend):
    check_cold_and_cached(embedder, backend=backend)


@pytest.mark.usefixtures("_workers")
def test_two_ranks(embedder):
    check_cold_and_cached(embedder, tensor_parallel_size=2)


def test_a_model_without_a_head_only_embeds(tmp_path):
    save_tiny_embedder(tmp_path, tied=False)
    with LLM(tmp_path, dtype="float32", kv_cache_tokens=512) as llm:
        (embedded,) = run(llm._engine, (LONG, EMBED))
        with pytest.raises(InvalidRequestError, match="no lm_head"):
            llm.generate([SHORT], progress=False)
    assert_embeds(embedded, tmp_path, LONG)


def test_a_model_that_embeds_in_another_way_only_generates(tmp_path):
    modules = '[{"type": "sentence_transformers.models.Dense"}]'
    (save_tiny_embedder(tmp_path) / "modules.json").write_text(modules)
    with LLM(tmp_path, kv_cache_tokens=512) as llm:
        (generated,) = run(llm._engine, (SHORT, Sampling()))
        with pytest.raises(InvalidRequestError, match="a Dense module"):
            llm._frontend.prepare_embedding(EmbeddingRequest(inputs=[SHORT]))
    assert generated.finish_reason == "length"
