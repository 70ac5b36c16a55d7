"""Picks the next token of every request in a step."""

import hashlib
import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from llguidance import LLMatcher
from torch import Tensor

from klpm.engine.errors import InvalidRequestError
from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import Logprobs, Sampling, Submission, TokenEvent
from klpm.engine.runner.devices import Download
from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.edits import ListedEdits, Thinking, has_listed_edits
from klpm.engine.sampling.grammars import GrammarMasks, allows
from klpm.engine.sampling.logprobs import (
    LabelLogprobs,
    PromptLogprobs,
    ReplyLogprobs,
    TopLogprobs,
    WantedLabels,
    log_softmax,
    score_prompts,
)
from klpm.engine.sampling.penalties import Penalties, unpenalized
from klpm.engine.scheduling.step import Step
from klpm.kernels.interface import Backend
from klpm.kernels.records import as_words
from klpm.kernels.sampling.draws import DRAW, DRAW_WORDS
from klpm.kernels.sampling.edits import NONE, Edits

# Outside this range float32 would overflow, and the result is greedy or uniform anyway.
_MIN_TEMPERATURE, _MAX_TEMPERATURE = 1e-5, 1e30
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)
"""Added to a request's key for each position. It is 2**64 over the golden ratio."""
_ENDED_DRAW = bytes(DRAW.itemsize)
"""The draw of a request that ended in the step before. Its token is never read."""


@dataclass
class _Extras:
    """The state of a request that needs more than a draw and penalties. Few do."""

    sampling: Sampling
    grammar: GrammarMasks | None
    thinking: Thinking | None
    prompt: dict[int, TokenLogprob] = field(default_factory=dict)
    """By position, because a preempted request reads its prompt again."""
    error: Exception | None = None


class Logits(NamedTuple):
    """What is kept of a step's logits until it samples."""

    sampled: Tensor | None
    """A row for each request in `Step.sampled`, if there is any."""
    prompts: list[PromptLogprobs]


@dataclass
class Picks:
    """A step's sampled tokens and logprobs, while they are copied to the host."""

    tokens: Download
    replies: ReplyLogprobs | None = None
    labels: LabelLogprobs | None = None
    prompts: list[PromptLogprobs] = field(default_factory=list)


def _draw_record(sampling: Sampling, seed: int) -> bytes:
    """A request's settings as the sampling kernel reads them."""
    draw = np.zeros((), DRAW)
    if sampling.temperature >= _MIN_TEMPERATURE:  # Otherwise it stays 0, which is greedy.
        draw["temperature"] = min(sampling.temperature, _MAX_TEMPERATURE)
    draw["top_p"] = sampling.top_p
    draw["min_p"] = sampling.min_p
    draw["top_k"] = sampling.top_k
    # Hashed, so that neighbouring seeds give unrelated keys.
    draw["key"] = int.from_bytes(hashlib.blake2b(seed.to_bytes(8), digest_size=8).digest())
    return draw.tobytes()


class Sampler:
    """Edits a step's logits, draws its tokens and reports their logprobs.

    A token's randomness comes from the request's seed and the token's position alone. So a seeded
    request gives the same reply in any batch, and after preemption.
    """

    def __init__(self, backend: Backend, penalties: Penalties, vocab_size: int, seed: int) -> None:
        self._backend, self._penalties = backend, penalties
        self._vocab_size = vocab_size
        """Columns of the logits from here on are padding, and have no text."""
        self._seeds = random.Random(seed)
        self._draws: dict[int, bytes] = {}
        """Each request's `DRAW` record. As bytes, because those are the fastest to join."""
        self._extras: dict[int, _Extras] = {}

    def add(self, submission: Submission, matcher: LLMatcher | None = None) -> None:
        sampling, request_id = submission.sampling, submission.request_id
        seed = self._seeds.getrandbits(64) if sampling.seed is None else sampling.seed
        self._draws[request_id] = _draw_record(sampling, seed)
        self._penalties.add(request_id, sampling)
        grammar = None
        if matcher is not None:
            grammar = GrammarMasks(matcher, submission.prompt_length, self._vocab_size)
        thinking = None
        if sampling.thinking:
            thinking = Thinking(sampling.thinking, submission.prompt_length)
        wants_logprobs = sampling.logprobs is not None or sampling.prompt_logprobs is not None
        if grammar or thinking or has_listed_edits(sampling) or wants_logprobs or sampling.labels:
            self._extras[request_id] = _Extras(sampling, grammar, thinking)

    def grammar_of(self, request_id: int) -> GrammarMasks | None:
        extras = self._extras.get(request_id)
        return extras.grammar if extras else None

    def drop(self, request_id: int) -> None:
        self._draws.pop(request_id, None)
        self._extras.pop(request_id, None)
        self._penalties.drop(request_id)

    def collect(self, step: Step, logits: Iterable[Tensor]) -> Logits:
        """Keeps what sampling needs of `logits`, whose slices each overwrite the one before."""
        prompts: list[PromptLogprobs] = []
        if step.scored_prompts:
            prompts, slices = score_prompts(step, logits, self._prompt_top_of, self._vocab_size)
        else:
            slices = list(logits)  # Without prompt logprobs, there is at most one.
        if not step.sampled:
            return Logits(None, prompts)
        return Logits(slices[0] if len(slices) == 1 else torch.cat(slices), prompts)

    def run(self, step: Step, logits: Logits, out: Tensor) -> Picks:
        """Samples into `out`. Commit the step before first: penalties and grammars read it."""
        if logits.sampled is None:
            picks = Picks(Download(out))
        else:
            picks = self.sample(step, logits.sampled, out)
        picks.prompts = logits.prompts
        return picks

    def sample(self, step: Step, logits: Tensor, out: Tensor) -> Picks:
        """`logits` and `out` have a row for each request in `step.sampled`."""
        if self._extras:
            extras_by_row = {
                row: self._extras[request.id]
                for row, request in enumerate(step.sampled)
                if request.id in self._extras
            }
            if extras_by_row:
                return self._sample_with_extras(step, logits, out, extras_by_row)
        draws = self._penalize_and_mask(step, logits, masks={})
        return self._draw(logits, draws, out)

    def _prompt_top_of(self, request_id: int) -> int:
        return self._extras[request_id].sampling.prompt_logprobs or 0

    def _penalize_and_mask(self, step: Step, logits: Tensor, masks: dict[int, bytearray]) -> Tensor:
        """Applies penalties and masks. Returns the step's draws, which share their upload.

        This is hot in a decode step, so the records are joined as bytes and edited as one array.
        """
        positions, draw_of = np.array(step.sampled_positions, np.int32), self._draws.get
        records = bytearray().join([draw_of(request.id, _ENDED_DRAW) for request in step.sampled])
        draws = np.frombuffer(records, DRAW)
        draws["key"] += positions.astype(np.uint64) * _KEY_STEP
        if self._penalties:
            sequences, tokens = self._penalties.catch_up(step, positions)
        elif masks:
            sequences, tokens = unpenalized(len(positions)), np.empty(0, np.int32)
        else:
            return upload([as_words(draws)], logits.device)[0]
        if masks:
            mask_of_row = np.full(len(positions), NONE)
            mask_of_row[list(masks)] = np.arange(len(masks))
            sequences["first_mask"] = mask_of_row[sequences["first_row"]]
        bits = np.frombuffer(b"".join(masks.values()), np.int32)
        words, *edits = upload([as_words(draws), as_words(sequences), tokens, bits], logits.device)
        self._backend.edit_logits(self._with_text(logits), Edits(*edits), self._penalties.counts)
        return words

    def _draw(self, logits: Tensor, draws: Tensor, out: Tensor) -> Picks:
        self._backend.sample(self._with_text(logits), draws.view(-1, DRAW_WORDS), out)
        return Picks(Download(out))

    def _with_text(self, logits: Tensor) -> Tensor:
        return logits[:, : self._vocab_size]

    def _sample_with_extras(
        self, step: Step, logits: Tensor, out: Tensor, extras_by_row: dict[int, _Extras]
    ) -> Picks:
        wanted_labels, logprob_rows, tops = [], [], []
        for row, extras in extras_by_row.items():
            sampling = extras.sampling
            if sampling.labels:
                wanted_labels.append(WantedLabels(step.sampled[row].id, row, sampling.labels))
            if sampling.logprobs is not None:
                logprob_rows.append(row)
                tops.append(sampling.logprobs)

        # Logprobs are the model's own, so they are taken before any edit.
        labels = LabelLogprobs(logits, wanted_labels) if wanted_labels else None
        if logprob_rows:
            (rows,) = upload([np.array(logprob_rows)], logits.device)
            logprobs = log_softmax(logits.index_select(0, rows))

        listed, masks = self._gather_edits(step, logits, extras_by_row)
        draws = self._penalize_and_mask(step, logits, masks)
        listed.apply(logits)
        picks = self._draw(logits, draws, out)
        picks.labels = labels
        if logprob_rows:
            top = TopLogprobs(logprobs, out.index_select(0, rows), tops, self._vocab_size)
            picks.replies = ReplyLogprobs([step.sampled[row].id for row in logprob_rows], top)
        return picks

    def _gather_edits(
        self, step: Step, logits: Tensor, extras_by_row: dict[int, _Extras]
    ) -> tuple[ListedEdits, dict[int, bytearray]]:
        """Returns the step's listed edits, and its grammars' masks by row."""
        listed, masks = ListedEdits(), {}
        for row, extras in extras_by_row.items():
            request, position = step.sampled[row], step.sampled_positions[row]
            try:
                listed.add(row, extras.sampling, request, position)
                if extras.grammar:
                    masks[row] = extras.grammar.mask_at(request, position)
                if extras.thinking and extras.thinking.must_close(step, request, position):
                    closing_id = extras.thinking.budget.closing_id
                    # If the last token split a character, the grammar must finish it first.
                    if row not in masks or allows(masks[row], closing_id):
                        listed.allow_only(row, np.array([closing_id], np.int32))
            except Exception as error:
                extras.error = error
                logits[row] = torch.nan  # The row then samples -1, which ends this request alone.
        return listed, masks

    def annotate(self, picks: Picks, events: list[TokenEvent]) -> None:
        """Adds to a step's events what their requests asked for, and forgets those that ended."""
        for part in picks.prompts:
            if part.request_id in self._extras:  # With overlap, it may have been aborted since.
                self._extras[part.request_id].prompt.update(part.result())
        labels = picks.labels.result() if picks.labels else {}
        replies = picks.replies.result() if picks.replies else {}
        for event in events:
            request_id = event.request_id
            if request_id in self._extras:
                extras = self._extras[request_id]
                event.logprobs = Logprobs(
                    token=replies[request_id].popleft() if request_id in replies else None,
                    prompt=list(extras.prompt.values()),
                    labels=labels.get(request_id, []),
                )
                extras.prompt.clear()  # They go out once, with the first token.
                if extras.error:
                    event.error = str(extras.error)
                    event.is_bad_request = isinstance(extras.error, InvalidRequestError)
            if event.finish_reason:
                self.drop(request_id)
