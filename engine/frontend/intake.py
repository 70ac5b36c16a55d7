"""Checks a request against the model's limits and turns it into submissions."""

import hashlib
from array import array
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from numbers import Integral

import numpy as np
from msgspec.structs import replace

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError, PromptTooLongError
from klpm.engine.frontend.boundaries import message_ends
from klpm.engine.frontend.requests import Priorities
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineInfo, Sampling, Submission, ThinkingBudget
from klpm.engine.sampling.params import SamplingParams

_MIN_PRIORITY, _MAX_PRIORITY = -(2**63), 2**63 - 1
_SEED_STEP = 0x9E3779B97F4A7C15
"""Added to the seed for each further reply. It is large, so that nearby seeds share no reply."""


class Intake:
    """Safe to call from several threads."""

    def __init__(
        self, info: EngineInfo, eos_token_ids: Iterable[int], other_ends: Iterable[int] = ()
    ) -> None:
        """`other_ends` are tokens that end a message, and not a reply."""
        self._info = info
        self.eos_token_ids = frozenset(eos_token_ids)
        self._end_ids = self.eos_token_ids.union(other_ends)
        self.context = min(info.max_model_len, info.kv_cache_tokens)
        self._request_ids = count()

    def accept(
        self,
        prompt: Sequence[int],
        params: SamplingParams,
        grammar: str | None = None,
        priority: int = 0,
        prediction: Sequence[int] = (),
        thinking: ThinkingBudget | None = None,
        needs_whole_head: bool = True,
        shared_ends: Sequence[int] = (),
    ) -> list[Submission]:
        """One submission for each of the `n` replies. Any schema comes as `grammar`."""
        if self._info.why_no_logits and needs_whole_head:
            raise InvalidRequestError(self._info.why_no_logits)
        max_tokens = self._room_after(len(prompt), needs_reply=params.max_tokens != 0)
        if params.max_tokens is not None:
            max_tokens = min(int(params.max_tokens), max_tokens)
        if grammar:
            self._check_grammar(params)
        stop_token_ids = frozenset(self.token_ids(params.stop_token_ids, "stop_token_ids"))
        if not params.ignore_eos:
            stop_token_ids |= self.eos_token_ids
        allowed = params.allowed_token_ids
        if params.min_tokens and allowed and stop_token_ids.issuperset(allowed):
            message = "min_tokens bans the stop tokens, and allowed_token_ids has no others"
            raise InvalidRequestError(message, "min_tokens")
        prompt_bytes = self.token_ids(prompt, "prompt").tobytes()
        prediction_bytes = self.token_ids(prediction, "prediction").tobytes()
        sampling = self._sampling(params, grammar, thinking)
        salt = _hashed_salt(params.cache_salt)
        ends = message_ends(prompt_bytes, self._end_ids) if self._info.takes_checkpoints else []

        submissions = []
        for index in range(params.n):
            if params.seed is not None:
                seed = (int(params.seed) + index * _SEED_STEP) % 2**64
                sampling = replace(sampling, seed=seed)
            submission = Submission(
                request_id=next(self._request_ids),
                prompt=prompt_bytes,
                max_tokens=max_tokens,
                stop_token_ids=stop_token_ids,
                sampling=sampling,
                salt=salt,
                priority=priority,
                prediction=prediction_bytes,
                message_ends=ends,
                shared_ends=list(shared_ends),
            )
            submissions.append(submission)
        return submissions

    def checked_prompt(self, prompt: Sequence[int], needs_reply: bool) -> "array[int]":
        self._room_after(len(prompt), needs_reply)
        return self.token_ids(prompt, "prompt")

    def truncated(self, prompt: Sequence[int], params: SamplingParams) -> Sequence[int]:
        kept = params.truncate_prompt_tokens
        if kept is None:
            return prompt
        if kept == -1:
            context, reply = self.context, params.max_tokens
            kept = context - (reply if reply is not None and reply < context else 1)
        return prompt[-kept:]

    def accept_scoring(
        self,
        prompts: Iterable[Sequence[int]],
        labels: Sequence[int],
        cache_salt: str | None,
        compares_labels: bool = False,
    ) -> list[Submission]:
        limits.at_most("label_token_ids", len(labels), limits.MAX_LISTED_TOKENS, "token ids")
        if not len(labels):
            raise InvalidRequestError("label_token_ids is empty", "label_token_ids")
        sampling = Sampling(labels=self.token_ids(labels, "label_token_ids").tolist())
        params = SamplingParams(max_tokens=0, cache_salt=cache_salt)
        has_rows = compares_labels and set(labels).issubset(self._info.head_labels)
        submissions = []
        for prompt in prompts:
            (submission,) = self.accept(prompt, params, needs_whole_head=not has_rows)
            submissions.append(replace(submission, sampling=sampling))
        return submissions

    def accept_embedding(self, prompt: Sequence[int], cache_salt: str | None) -> Submission:
        if self._info.why_no_embeddings:
            raise InvalidRequestError(self._info.why_no_embeddings)
        return Submission(
            request_id=next(self._request_ids),
            prompt=self.checked_prompt(prompt, needs_reply=False).tobytes(),
            max_tokens=0,
            sampling=Sampling(embeds=True),
            salt=_hashed_salt(cache_salt),
        )

    def _sampling(
        self, params: SamplingParams, grammar: str | None, thinking: ThinkingBudget | None
    ) -> Sampling:
        biased = self.token_ids(params.logit_bias, "logit_bias")
        allowed = self.token_ids(params.allowed_token_ids or (), "allowed_token_ids")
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
            allowed_token_ids=allowed.tobytes(),
            thinking=thinking,
        )

    def _check_grammar(self, params: SamplingParams) -> None:
        """Refuses settings that could ban EOS, since a grammar ends a reply by forcing it."""
        for name in ("ignore_eos", "min_tokens", "allowed_token_ids"):
            if getattr(params, name):
                raise InvalidRequestError(f"{name} cannot go with a schema or a forced tool", name)
        if not self.eos_token_ids:
            raise InvalidRequestError("a schema or a forced tool needs a model with an EOS token")

    def _room_after(self, prompt_length: int, needs_reply: bool) -> int:
        """How many tokens can follow the prompt."""
        if prompt_length == 0:
            raise InvalidRequestError("the prompt is empty", "prompt")
        context = self.context
        needed = prompt_length + 1 if needs_reply else prompt_length
        if needed > context:
            remark = ""
            if context < self._info.max_model_len:
                remark = ", the size of the KV cache (--kv-cache-tokens)"
            if prompt_length == context:
                remark += "; the reply needs at least one"
            raise PromptTooLongError(str(prompt_length), context, "prompt", remark)
        return context - prompt_length

    def token_ids(self, values: Iterable[int], param: str) -> "array[int]":
        vocab_size = self._info.vocab_size
        try:
            ids = array("i", values if isinstance(values, array) else list(values))
            # Read as unsigned, a negative id is huge, so one comparison checks both ends.
            if np.frombuffer(ids, np.uint32).max(initial=0) < vocab_size:
                return ids
        except (TypeError, OverflowError):
            pass
        raise InvalidRequestError(f"{param} must hold token ids from 0 to {vocab_size - 1}", param)


def _hashed_salt(cache_salt: str | None) -> bytes:
    if not cache_salt:
        return b""
    return hashlib.sha256(cache_salt.encode(errors="surrogatepass")).digest()


def one_for_each(priority: Priorities, prompts: int) -> list[int]:
    """Gives each prompt its priority. `checked_priority` checks the values."""
    if priority is None:
        return [0] * prompts
    if not isinstance(priority, Iterable):
        return [priority] * prompts
    if isinstance(priority, str | bytes | Mapping):
        raise InvalidRequestError("priority must be an integer or a list of them", "priority")
    priorities = list(priority)
    if len(priorities) != prompts:
        message = f"priority has {len(priorities)} entries for {prompts} prompts"
        raise InvalidRequestError(message, "priority")
    return priorities


def checked_priority(priority: object, scheduling: SchedulerOptions) -> int:
    if (
        not isinstance(priority, Integral)
        or isinstance(priority, bool)
        or not _MIN_PRIORITY <= int(priority) <= _MAX_PRIORITY
    ):
        message = f"priority must be an integer from {_MIN_PRIORITY} to {_MAX_PRIORITY}"
        raise InvalidRequestError(message, "priority")
    is_auto = scheduling.scheduling_policy == "klpm" and scheduling.cycle_length is None
    if priority != 0 and not is_auto:
        message = "a priority other than 0 needs --k auto, with --scheduling-policy klpm"
        raise InvalidRequestError(message, "priority")
    return int(priority)
