"""Checks a request against the model's limits and turns it into a `Submission`."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import count

from klpm.engine.errors import InvalidRequestError
from klpm.engine.messages import EngineInfo, Sampling, Submission
from klpm.engine.sampling_params import SamplingParams


class Intake:
    """Safe to call from several threads."""

    def __init__(self, info: EngineInfo, eos_token_ids: Iterable[int | None]) -> None:
        self._info = info
        self._eos_token_ids = frozenset(token for token in eos_token_ids if token is not None)
        self._request_ids = count()

    def accept(self, prompt: Sequence[int], params: SamplingParams) -> Submission:
        room = self._room_after(len(prompt))
        stop_token_ids = frozenset(self._token_ids(params.stop_token_ids, "stop_token_ids"))
        return Submission(
            request_id=next(self._request_ids),
            prompt=self._token_ids(prompt, "prompt").tobytes(),
            max_tokens=room if params.max_tokens is None else min(int(params.max_tokens), room),
            stop_token_ids=stop_token_ids.union(() if params.ignore_eos else self._eos_token_ids),
            sampling=Sampling(
                temperature=float(params.temperature),
                top_p=float(params.top_p),
                top_k=int(params.top_k) if 0 < params.top_k < self._info.vocab_size else 0,
                seed=None if params.seed is None else int(params.seed) % 2**64,
            ),
        )

    def _room_after(self, prompt_length: int) -> int:
        if prompt_length == 0:
            raise InvalidRequestError("the prompt is empty", "prompt")
        limits = {
            "the maximum context length": self._info.max_model_len,
            "the KV cache (--kv-cache-tokens)": self._info.kv_cache_tokens,
        }
        for name, limit in limits.items():
            if prompt_length >= limit:
                raise InvalidRequestError(
                    f"the prompt has {prompt_length} tokens, but {name} is {limit} tokens "
                    "and the reply needs at least one",
                    "prompt",
                )
        return min(limits.values()) - prompt_length

    def _token_ids(self, values: Iterable[int], param: str) -> "array[int]":
        vocab_size = self._info.vocab_size
        try:
            ids = array("i", list(values))
            if not ids or (min(ids) >= 0 and max(ids) < vocab_size):
                return ids
        except (TypeError, OverflowError):
            pass
        raise InvalidRequestError(f"{param} must hold token ids from 0 to {vocab_size - 1}", param)
