"""Checks a request against the model's limits and turns it into submissions."""

import hashlib
from array import array
from collections.abc import Iterable, Sequence
from itertools import count

import numpy as np
from msgspec.structs import replace

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.protocol import EngineInfo, Sampling, Submission
from klpm.engine.sampling.params import SamplingParams

_SEED_STEP = 0x9E3779B97F4A7C15


class Intake:
    """Safe to call from several threads."""

    def __init__(self, info: EngineInfo, eos_token_ids: Iterable[int]) -> None:
        self._info = info
        self.eos_token_ids = frozenset(eos_token_ids)
        self._request_ids = count()

    def accept(
        self, prompt: Sequence[int], params: SamplingParams, grammar: str | None = None
    ) -> list[Submission]:
        """One submission for each of the `n` replies. Any schema comes as `grammar`."""
        room = self._room_after(len(prompt), replies=params.max_tokens != 0)
        if grammar:
            self._check_grammar(params)
        stops = frozenset(self.token_ids(params.stop_token_ids, "stop_token_ids"))
        salt = (params.cache_salt or "").encode(errors="surrogatepass")
        first = Submission(
            request_id=0,
            prompt=self.token_ids(prompt, "prompt").tobytes(),
            max_tokens=room if params.max_tokens is None else min(int(params.max_tokens), room),
            stop_token_ids=stops.union(() if params.ignore_eos else self.eos_token_ids),
            sampling=self._sampling(params, grammar),
            salt=salt and hashlib.sha256(salt).digest(),
        )
        seeds = [
            None if params.seed is None else (int(params.seed) + index * _SEED_STEP) % 2**64
            for index in range(params.n)
        ]
        return [
            replace(
                first,
                request_id=next(self._request_ids),
                sampling=replace(first.sampling, seed=seed),
            )
            for seed in seeds
        ]

    def accept_scoring(
        self, prompts: Iterable[Sequence[int]], labels: Sequence[int], cache_salt: str | None
    ) -> list[Submission]:
        limits.at_most("label_token_ids", len(labels), limits.MAX_LISTED_TOKENS, "token ids")
        if not len(labels):
            raise InvalidRequestError("label_token_ids is empty", "label_token_ids")
        sampling = Sampling(labels=self.token_ids(labels, "label_token_ids").tolist())
        params = SamplingParams(max_tokens=0, cache_salt=cache_salt)
        return [replace(self.accept(prompt, params)[0], sampling=sampling) for prompt in prompts]

    def _sampling(self, params: SamplingParams, grammar: str | None) -> Sampling:
        biased = self.token_ids(params.logit_bias, "logit_bias")
        return Sampling(
            temperature=float(params.temperature),
            top_p=float(params.top_p),
            top_k=int(params.top_k) if 0 < params.top_k < self._info.vocab_size else 0,
            min_p=float(params.min_p),
            presence_penalty=float(params.presence_penalty),
            frequency_penalty=float(params.frequency_penalty),
            repetition_penalty=float(params.repetition_penalty),
            logit_bias=dict(zip(biased, map(float, params.logit_bias.values()), strict=True)),
            min_tokens=int(params.min_tokens),
            logprobs=None if params.logprobs is None else int(params.logprobs),
            prompt_logprobs=None if params.prompt_logprobs is None else int(params.prompt_logprobs),
            grammar=grammar,
        )

    def _check_grammar(self, params: SamplingParams) -> None:
        """A grammar ends a reply by allowing nothing but EOS."""
        for name in ("ignore_eos", "min_tokens"):
            if getattr(params, name):
                raise InvalidRequestError(f"{name} cannot go with a schema or a forced tool", name)
        if not self.eos_token_ids:
            raise InvalidRequestError("a schema or a forced tool needs a model with an EOS token")

    def _room_after(self, prompt_length: int, replies: bool) -> int:
        if prompt_length == 0:
            raise InvalidRequestError("the prompt is empty", "prompt")
        sizes = {
            "the maximum context length": self._info.max_model_len,
            "the KV cache (--kv-cache-tokens)": self._info.kv_cache_tokens,
        }
        for name, size in sizes.items():
            if prompt_length + replies > size:
                raise InvalidRequestError(
                    f"the prompt has {prompt_length} tokens, but {name} is {size} tokens"
                    + " and the reply needs at least one" * replies,
                    "prompt",
                )
        return min(sizes.values()) - prompt_length

    def token_ids(self, values: Iterable[int], param: str) -> "array[int]":
        vocab_size = self._info.vocab_size
        try:
            ids = array("i", list(values))
            if np.frombuffer(ids, np.uint32).max(initial=0) < vocab_size:  # Unsigned: -1 is huge.
                return ids
        except (TypeError, OverflowError):
            pass
        raise InvalidRequestError(f"{param} must hold token ids from 0 to {vocab_size - 1}", param)
