"""Penalties and masks on every backend, against transformers' processor and brute force."""

import random
from collections import Counter

import numpy as np
import pytest
import torch
from transformers import RepetitionPenaltyLogitsProcessor

from klpm.engine import LLM, SamplingParams
from klpm.engine.protocol import Sampling, Submission
from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.penalties import Penalties
from klpm.engine.sampling.sampler import Sampler
from klpm.engine.scheduling.request import Request
from klpm.engine.startup.warm_up import warm_up_edits
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.records import as_words
from klpm.kernels.sampling.edits import EDIT, NONE, Edits
from support.backends import NATIVE, TRITON, make_backend
from support.oracle import greedy

every_backend = pytest.mark.parametrize("name", ["reference", *NATIVE[:1], *TRITON])
VOCAB = 1100
COMMON_TOKENS = [0, 1, 31, 32, 500, 1023, 1024, VOCAB - 1]
"""Few, so that they repeat, and on the edges of a mask's words and a kernel's chunks."""


def penalized(row, prompt, reply, settings):
    processor = RepetitionPenaltyLogitsProcessor(float(settings.repetition_penalty))
    seen = [token for token in prompt + reply if token < len(row)]
    row = processor(torch.tensor([seen]), row[None].cpu().clone())[0]
    for token, times in Counter(reply).items():
        row[token] -= settings.frequency_penalty * torch.tensor(times) + settings.presence_penalty
    return row


def random_penalties(rng):
    return {
        "repetition_penalty": rng.choice([1.0, 0.7, 1.3]),
        "presence_penalty": rng.choice([0.0, -0.6]),
        "frequency_penalty": rng.choice([0.0, 0.3]),
    }


class SampledRows:
    """All that the sampler may read of a step."""

    def __init__(self, requests):
        self.sampled, self.drafts = requests, []
        self.sampled_positions = [len(request.tokens) for request in requests]


def start(sampler, request_id, prompt, sampling):
    submission = Submission(request_id, np.int32(prompt).tobytes(), 99, sampling=sampling)
    sampler.add(submission)
    return Request(submission, block_size=16, cacheable=False)


@every_backend
def test_each_row_sees_the_drafts_before_it_and_only_accepted_tokens_stay(name):
    backend, rng, noise = make_backend(name), random.Random(0), np.random.default_rng(0)
    device, counts = backend.config.device, backend.new_token_counts(2, VOCAB)
    settings = Sampling(repetition_penalty=1.3, presence_penalty=0.5, frequency_penalty=0.2)
    prompts, replies = [[1, 32, 700], [1024]], [[], []]
    for count_row, prompt in enumerate(prompts):
        counts.fill(count_row, *upload([np.array(prompt), np.zeros(len(prompt))], device))
    for _ in range(6):
        logits = torch.from_numpy(noise.standard_normal((12, VOCAB + 5), np.float32))
        expected, sequences, tokens, masks, row = logits.clone(), [], [], [], 1
        for count_row in rng.sample([0, 1, NONE], 3):
            accepted, drafts = (rng.choices(COMMON_TOKENS, k=rng.randrange(n)) for n in (4, 3))
            first_mask = rng.choice([NONE, len(masks)])
            where = row, len(drafts) + 1, count_row, len(tokens), len(accepted), first_mask
            sequences.append((*where, 1.3, 0.5, 0.2))
            tokens += accepted + drafts
            if count_row != NONE:
                replies[count_row] += accepted
            for depth in range(len(drafts) + 1):
                wanted = expected[row, :VOCAB]
                if count_row != NONE:
                    reply = replies[count_row] + drafts[:depth]
                    wanted[:] = penalized(wanted, prompts[count_row], reply, settings)
                if first_mask != NONE:
                    masks.append(noise.integers(-(2**31), 2**31, 35).tolist())
                    banned = [t for t in range(VOCAB) if not masks[-1][t // 32] >> t % 32 & 1]
                    wanted[banned] = -torch.inf
                row += 1
        arrays = as_words(np.array(sequences, EDIT)), np.array(tokens), np.ravel(masks)
        logits = logits.to(device)
        backend.edit_logits(logits[:, :VOCAB], Edits(*upload(arrays, device)), counts)
        torch.testing.assert_close(logits.cpu(), expected, atol=0, rtol=0)


@every_backend
def test_counts_stay_right_while_requests_come_go_and_lose_their_rows(name):
    backend, rng, num_rows = make_backend(name), random.Random(1), 3
    backend.sample = lambda *_: None
    sampler = Sampler(backend, Penalties(backend, num_rows, VOCAB), VOCAB, seed=0)
    generator, running = torch.Generator().manual_seed(0), {}
    for request_id in range(16):
        if len(running) == 2 * num_rows:
            ended = rng.choice(list(running))
            sampler.drop(ended.id)
            del running[ended]
        prompt = [VOCAB + 2, *rng.choices(COMMON_TOKENS, k=3)]  # The first has no text.
        sampling = Sampling(**random_penalties(rng))
        running[start(sampler, request_id, prompt, sampling)] = sampling
        batch = rng.sample(list(running), min(num_rows, len(running)))
        for _ in range(3):
            before = torch.randn(len(batch), VOCAB, generator=generator)
            logits = before.to(backend.config.device, copy=True)
            sampler.sample(SampledRows(batch), logits, torch.zeros(len(batch), dtype=torch.int32))
            for request, row, edited in zip(batch, before, logits.cpu(), strict=True):
                prompt, reply = list(request.tokens[:4]), list(request.tokens[4:])
                assert torch.equal(edited, penalized(row, prompt, reply, running[request]))
                request.tokens.extend(rng.choices(COMMON_TOKENS, k=rng.choice([1, 1, 1, 3])))


@pytest.mark.parametrize("name", ["reference", *["cpu"] * bool(NATIVE), *TRITON])
def test_penalties_and_a_grammar_overlap_and_survive_preemption(tiny_model, name):
    options = {"kv_cache_tokens": 64, "max_num_seqs": 4, "speculation": "off"}
    llm = LLM(tiny_model, backend=name, dtype="float32", **options)
    engine, rows = llm._engine, {}
    engine.overlaps, sample, launch = True, engine.sampler.sample, engine._launch
    overlapped = []

    def record(step, logits, out):
        places = zip(step.sampled, step.sampled_positions, logits, strict=True)
        rows.update({(request.tokens[0], at): row.cpu().clone() for request, at, row in places})
        return sample(step, logits, out)

    def note_overlap(step):
        overlapped.append(engine._in_flight is not None)
        return launch(step)

    engine.sampler.sample, engine._launch = record, note_overlap
    # Each prompt nearly fills one of the pool's four pages, so not all can take a second.
    prompts = [list(range(first, first + 14)) for first in (20, 40, 60, 80)]
    params = [
        greedy(6, repetition_penalty=0.2, frequency_penalty=1.0),
        greedy(6, repetition_penalty=1.5),
        greedy(6, presence_penalty=-2, frequency_penalty=-2),
        SamplingParams(seed=0, repetition_penalty=2, structured_outputs={"regex": "[ab]c[de]"}),
    ]
    *outputs, constrained = llm.generate(prompts, params, progress=False)
    assert engine.stats().preemptions and all(overlapped[1:5])
    assert constrained.outputs[0].text in {"acd", "ace", "bcd", "bce"}
    for prompt, settings, output in zip(prompts, params, outputs, strict=False):
        reply = output.outputs[0].token_ids
        for index, token in enumerate(reply):
            row = rows[prompt[0], len(prompt) + index]
            assert token == penalized(row, prompt, reply[:index], settings).argmax()
    assert not engine._penalties


def test_the_warm_up_compiles_the_only_variant_and_it_does_not_spill():
    offline = pytest.importorskip("klpm.kernels.gpu.offline")
    recorder = offline.Recorder(TARGETS["sm_80"])
    backend = TritonBackend(make_backend("reference").config, (TARGETS["sm_80"], recorder))
    backend.sample = lambda *_: None
    penalties = Penalties(backend, 16, VOCAB)
    warm_up_edits(backend, penalties.counts, VOCAB)
    (variant,) = recorder.variants
    sampler = Sampler(backend, penalties, VOCAB, seed=0)
    requests = [start(sampler, n, [n], Sampling(repetition_penalty=2)) for n in range(16)]
    for rows, width in (1, VOCAB), (3, VOCAB + 1), (16, 2048):
        sampler.sample(SampledRows(requests[:rows]), torch.zeros(rows, width), torch.zeros(rows))
    assert recorder.variants == [variant]
    assert offline.usage(variant.compile()).stack_bytes == 0
