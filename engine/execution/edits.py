"""What a request does to its logits before a token is picked: penalties, biases and masks."""

import numpy as np
import torch
from llguidance import LLMatcher
from torch import Tensor

from klpm.engine.messages import Sampling
from klpm.engine.scheduling.request import Request


class Edits:
    def __init__(self, sampling: Sampling, matcher: LLMatcher | None) -> None:
        self._sampling, self._matcher = sampling, matcher
        self._penalizes_reply = bool(sampling.presence_penalty or sampling.frequency_penalty)
        self.reads_tokens = (
            self._penalizes_reply or sampling.repetition_penalty != 1 or bool(matcher)
        )
        """Then the last token must have reached the host before the next is sampled."""

    def __bool__(self) -> bool:
        return self.reads_tokens or bool(self._sampling.logit_bias or self._sampling.min_tokens)

    def apply(self, logits: Tensor, request: Request, position: int) -> None:
        """`logits` is the row for the token at `position`. Call it once for each position."""
        sampling = self._sampling

        def on_device(values: object) -> Tensor:
            return torch.as_tensor(values, device=logits.device)

        if sampling.repetition_penalty != 1:
            seen, penalty = (
                on_device(np.unique(request.tokens[:position])),
                sampling.repetition_penalty,
            )
            logits[seen] = torch.where(
                logits[seen] > 0, logits[seen] / penalty, logits[seen] * penalty
            )
        if self._penalizes_reply and position > request.prompt_length:
            used, counts = np.unique(
                request.tokens[request.prompt_length : position], return_counts=True
            )
            penalties = sampling.presence_penalty + sampling.frequency_penalty * counts
            logits[on_device(used)] -= on_device(penalties.astype(np.float32))
        if bias := sampling.logit_bias:
            logits[on_device(list(bias))] += on_device(list(bias.values()))
        if request.stop_token_ids and position < request.prompt_length + sampling.min_tokens:
            logits[on_device(list(request.stop_token_ids))] = -torch.inf
        if self._matcher:
            banned = self._banned(self._matcher, request, position)[: len(logits)]
            logits[: len(banned)].masked_fill_(on_device(banned), -torch.inf)

    @staticmethod
    def _banned(matcher: LLMatcher, request: Request, position: int) -> np.ndarray:
        if position > request.prompt_length:
            matcher.consume_token(request.tokens[position - 1])
        banned = np.frombuffer(matcher.compute_logit_bias(), np.uint8) == 0
        if matcher.is_error():
            raise ValueError(f"the grammar failed: {matcher.get_error().splitlines()[0][:300]}")
        if not matcher.is_accepting():  # A stop token there would end an unfinished value.
            banned[[token for token in request.stop_token_ids if token < len(banned)]] = True
        return banned
