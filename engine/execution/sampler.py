"""Picks the next token of every request in a step."""

import hashlib
import random

import numpy as np
from torch import Tensor

from klpm.engine.execution.inputs import upload
from klpm.engine.messages import Submission
from klpm.engine.scheduling.step_plan import Step
from klpm.kernels.interface import Backend
from klpm.kernels.sampling import DRAW, DRAW_WORDS

# Outside this range float32 would overflow, and the result is greedy or uniform anyway.
_MIN_TEMPERATURE, _MAX_TEMPERATURE = 1e-5, 1e30
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)


class Sampler:
    """A token's randomness comes from the request's seed and the token's position alone.

    So a seeded request gives the same reply in any batch, and after preemption.
    """

    def __init__(self, backend: Backend, vocab_size: int, seed: int) -> None:
        self._backend = backend
        self._vocab_size = vocab_size
        self._seeds = random.Random(seed)
        self._draws: dict[int, bytes] = {}

    def add(self, submission: Submission) -> None:
        sampling = submission.sampling
        seed = self._seeds.getrandbits(64) if sampling.seed is None else sampling.seed
        key = int.from_bytes(hashlib.blake2b(seed.to_bytes(8), digest_size=8).digest())
        temperature = min(sampling.temperature, _MAX_TEMPERATURE)
        if temperature < _MIN_TEMPERATURE:
            temperature = 0
        draw = np.array((temperature, sampling.top_p, 0, sampling.top_k, key), DRAW)
        self._draws[submission.request_id] = draw.tobytes()

    def drop(self, request_id: int) -> None:
        self._draws.pop(request_id, None)

    def sample(self, step: Step, logits: Tensor, out: Tensor) -> None:
        draws = np.frombuffer(bytearray().join([self._draws[r.id] for r in step.sampled]), DRAW)
        draws["key"] += np.array(step.sampled_positions, np.uint64) * _KEY_STEP
        (words,) = upload([draws.view(np.int32)], logits.device)
        # Rows past the tokenizer's last token are padding, and have no text.
        self._backend.sample(logits[:, : self._vocab_size], words.view(-1, DRAW_WORDS), out)
