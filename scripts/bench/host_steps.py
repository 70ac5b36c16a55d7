"""Steady traffic of four kinds, and the CPU time that the engine's thread spends on each."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from itertools import count

import numpy as np
import torch
from numpy.typing import NDArray

from klpm.engine.engine import Engine
from klpm.engine.protocol import Sampling, Submission
from klpm.kernels.gpu.backend import Launch
from klpm.scripts.bench.hollow_engine import BLOCK_SIZE, LAYERS, VOCAB_SIZE, hollow_engine

_NEW_TOKENS = 40
_STREAMS_PER_USER = 4
_WARM_UP_STEPS = 12
"""In these, the last streams start and the graphs that the timed steps use are recorded."""

Action = Callable[[], object]


class Traffic:
    """A prompt is a system prompt, then a history that four streams have, then 40 new tokens."""

    def __init__(self, streams: int, context: int, steps: int) -> None:
        self._streams, self._steps = streams, steps
        self._rng = np.random.default_rng(0)
        pages = max(2, context // BLOCK_SIZE)
        system = self._random_tokens(max(1, pages // 8) * BLOCK_SIZE)
        self._prefixes = [
            np.append(system, self._random_tokens(pages * BLOCK_SIZE - len(system)))
            for _ in range(0, streams, _STREAMS_PER_USER)
        ]
        self._longest_reply = 2 * (streams + _WARM_UP_STEPS + steps)
        self._request_ids = count()

    def engine(self, launch: Launch | None, layers: int = LAYERS) -> AbstractContextManager[Engine]:
        prefix, own = len(self._prefixes[0]), _NEW_TOKENS + self._longest_reply + BLOCK_SIZE
        pool_tokens = len(self._prefixes) * prefix + self._streams * own
        return hollow_engine(
            launch,
            streams=self._streams,
            length=prefix + own,
            pool_tokens=pool_tokens,
            layers=layers,
        )

    def rows(self) -> dict[str, Callable[[Engine], Action]]:
        """Each starts its traffic, and returns what to time."""
        decodes = f"{self._streams} decodes"
        return {
            f"{_NEW_TOKENS} new tokens on a cached prefix": self._short_prompts,
            f"{decodes} in two levels of groups, one ending and one joining": self._changing_batch,
            f"{decodes} with no penalty": partial(self._steady_batch, penalty=1.0),
            f"{decodes} with a repetition penalty": partial(self._steady_batch, penalty=1.1),
        }

    def milliseconds(self, engine: Engine, row: str) -> float:
        """The mean for one step of the row."""
        self._start_with_cached_prefixes(engine)
        action, times = self.rows()[row](engine), []
        for _ in range(_WARM_UP_STEPS + self._steps):
            if engine.ranks.device.type == "cuda":
                torch.cuda.synchronize()  # Or the step would wait for the GPU, and spin.
            start = time.thread_time()
            action()
            times.append(time.thread_time() - start)
        return 1000 * float(np.mean(times[_WARM_UP_STEPS:]))

    def _start_with_cached_prefixes(self, engine: Engine) -> None:
        engine.reset()
        self._request_ids = count()
        for user in range(len(self._prefixes)):
            engine.add(self._submission(user * _STREAMS_PER_USER, max_tokens=1))
        while engine.has_work:
            engine.step()

    def _short_prompts(self, engine: Engine) -> Action:
        """One request is launched in each step, while the one before it is committed."""

        def step() -> None:
            engine.add(self._submission(stream=0, max_tokens=1))
            engine.step()

        return step

    def _changing_batch(self, engine: Engine) -> Action:
        """Replies have as many tokens as there are streams, so on average one ends in each step."""
        stream_of = {}

        def join(stream: int, max_tokens: int) -> None:
            submission = self._submission(stream, max_tokens)
            stream_of[submission.request_id] = stream
            engine.add(submission)

        def step() -> None:
            for event in [event for event in engine.step() if event.finish_reason]:
                join(stream_of.pop(event.request_id), max_tokens=self._streams)

        for stream, tokens_left in enumerate(np.random.default_rng(0).permutation(self._streams)):
            join(stream, max_tokens=1 + int(tokens_left))
        return step

    def _steady_batch(self, engine: Engine, penalty: float) -> Action:
        for stream in range(self._streams):
            engine.add(self._submission(stream, self._longest_reply, penalty))
        return engine.step

    def _submission(self, stream: int, max_tokens: int, penalty: float = 1.0) -> Submission:
        request_id = next(self._request_ids)
        # Unlike any other request's from the first token on, so that no page is copied.
        own = np.full(_NEW_TOKENS, request_id % VOCAB_SIZE, np.int32)
        prompt = self._prefixes[stream // _STREAMS_PER_USER].tobytes() + own.tobytes()
        sampling = Sampling(repetition_penalty=penalty)
        return Submission(request_id, prompt, max_tokens, sampling=sampling)

    def _random_tokens(self, length: int) -> NDArray[np.int32]:
        return self._rng.integers(VOCAB_SIZE, size=length, dtype=np.int32)
