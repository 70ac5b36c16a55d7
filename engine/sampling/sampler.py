"""Picks the next token of every request in a step."""

import hashlib
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from llguidance import LLMatcher
from torch import Tensor

from klpm.engine.errors import InvalidRequestError
from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import Logprobs, Sampling, Submission, TokenEvent
from klpm.engine.runner.devices import Download
from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.edits import EditBatch, Edits
from klpm.engine.sampling.logprobs import Labels, Ranked, log_softmax
from klpm.engine.scheduling.step_plan import Step
from klpm.kernels.interface import Backend
from klpm.kernels.sampling import DRAW, DRAW_WORDS

# Outside this range float32 would overflow, and the result is greedy or uniform anyway.
_MIN_TEMPERATURE, _MAX_TEMPERATURE = 1e-5, 1e30
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class _Extras:
    """For the few requests that need more than a draw."""

    sampling: Sampling
    edits: Edits
    prompt: dict[int, TokenLogprob] = field(default_factory=dict)
    """By position, because a preempted request reads its prompt again."""
    error: Exception | None = None


@dataclass
class Picks:
    """What a step sampled, on its way to the host."""

    tokens: Download
    ranked: tuple[dict[int, int], Ranked] | None = None
    """For some requests, by id with the number of top tokens that each wants."""
    labels: Labels | None = None
    prompts: list[tuple[_Extras, range, Ranked]] = field(default_factory=list)
    are_needed_first: bool = False
    """A penalty or a grammar reads these tokens on the host, so the next step cannot overlap."""


class Sampler:
    """A token's randomness comes from the request's seed and the token's position alone.

    So a seeded request gives the same reply in any batch, and after preemption.
    """

    def __init__(self, backend: Backend, text_vocab_size: int, seed: int) -> None:
        self._backend = backend
        self._vocab_size = text_vocab_size
        self._seeds = random.Random(seed)
        self._draws: dict[int, bytes] = {}
        self._extras: dict[int, _Extras] = {}

    def add(self, submission: Submission, matcher: LLMatcher | None = None) -> None:
        sampling, request_id = submission.sampling, submission.request_id
        seed = self._seeds.getrandbits(64) if sampling.seed is None else sampling.seed
        key = int.from_bytes(hashlib.blake2b(seed.to_bytes(8), digest_size=8).digest())
        temperature = min(sampling.temperature, _MAX_TEMPERATURE)
        if temperature < _MIN_TEMPERATURE:
            temperature = 0
        draw = np.array((temperature, sampling.top_p, sampling.min_p, sampling.top_k, key), DRAW)
        self._draws[request_id] = draw.tobytes()
        edits = Edits(sampling, matcher)
        wants_logprobs = (sampling.logprobs, sampling.prompt_logprobs) != (None, None)
        if edits or wants_logprobs or sampling.labels:
            self._extras[request_id] = _Extras(sampling, edits)

    def drop(self, request_id: int) -> None:
        self._draws.pop(request_id, None)
        self._extras.pop(request_id, None)

    def run(self, step: Step, logits: Iterable[Tensor], out: Tensor) -> Picks:
        """`logits` comes in slices, each of which overwrites the one before."""
        prompts: list[tuple[_Extras, range, Ranked]] = []
        slices = list(self._rank_prompts(step, logits, prompts) if step.scored_prompts else logits)
        if step.sampled:
            picks = self.sample(step, slices[0] if len(slices) == 1 else torch.cat(slices), out)
        else:
            picks = Picks(Download(out))
        picks.prompts = prompts
        return picks

    def sample(self, step: Step, logits: Tensor, out: Tensor) -> Picks:
        extras = self._extras
        special = (
            {row: r.id for row, r in enumerate(step.sampled) if r.id in extras} if extras else {}
        )
        if special:
            return self._sample_with_extras(step, logits, out, special)
        return self._draw(step, logits, out)

    def _draw(self, step: Step, logits: Tensor, out: Tensor) -> Picks:
        draws = np.frombuffer(bytearray().join([self._draws[r.id] for r in step.sampled]), DRAW)
        draws["key"] += np.array(step.sampled_positions, np.uint64) * _KEY_STEP
        (words,) = upload([draws.view(np.int32)], logits.device)
        # Rows past the tokenizer's last token are padding, and have no text.
        self._backend.sample(logits[:, : self._vocab_size], words.view(-1, DRAW_WORDS), out)
        return Picks(Download(out))

    def _sample_with_extras(
        self, step: Step, logits: Tensor, out: Tensor, special: dict[int, int]
    ) -> Picks:
        """`special` has the id of each row's request. Logprobs come before any edit."""
        wants = {row: self._extras[key].sampling for row, key in special.items()}
        labelled = {special[row]: (row, own.labels) for row, own in wants.items() if own.labels}
        labels = Labels(logits, labelled) if labelled else None
        tops = {row: own.logprobs for row, own in wants.items() if own.logprobs is not None}
        if tops:
            (rows,) = upload([np.array(list(tops))], logits.device)
            logprobs = log_softmax(logits.index_select(0, rows))

        edits = EditBatch()
        for row, key in special.items():
            try:
                self._extras[key].edits.add_to(
                    edits, row, step.sampled[row], step.sampled_positions[row]
                )
            except Exception as error:
                self._extras[key].error, logits[row] = error, torch.nan  # Ends this request alone.
        edits.apply(logits)

        picks = self._draw(step, logits, out)
        picks.labels = labels
        picks.are_needed_first = any(self._extras[k].edits.reads_tokens for k in special.values())
        if tops:
            ranked = Ranked(
                logprobs, out.index_select(0, rows), max(tops.values()), self._vocab_size
            )
            picks.ranked = {special[row]: top for row, top in tops.items()}, ranked
        return picks

    def annotate(self, picks: Picks, events: list[TokenEvent]) -> None:
        """Adds to a step's events what their requests asked for, and forgets those that ended."""
        for extras, positions, ranked in picks.prompts:
            tops = [extras.sampling.prompt_logprobs or 0] * len(positions)
            extras.prompt.update(zip(positions, ranked.result(tops), strict=True))
        tokens, labels = {}, picks.labels.result() if picks.labels else {}
        if picks.ranked:
            wanted, ranked = picks.ranked
            tokens = dict(zip(wanted, ranked.result(list(wanted.values())), strict=True))
        for event in events:
            if (key := event.request_id) in self._extras:
                extras = self._extras[key]
                prompt, extras.prompt = list(extras.prompt.values()), {}
                event.logprobs = Logprobs(tokens.get(key), prompt, labels.get(key, []))
                if extras.error:
                    event.error = str(extras.error)
                    event.is_bad_request = isinstance(extras.error, InvalidRequestError)
            if event.finish_reason:
                self.drop(key)

    def _rank_prompts(
        self, step: Step, logits: Iterable[Tensor], ranked: list[tuple[_Extras, range, Ranked]]
    ) -> Iterator[Tensor]:
        """Ranks the rows that predict a prompt token, and yields copies of the other rows."""
        first = 0
        for part in logits:
            is_sampled = np.ones(len(part), bool)
            for request, row, positions in step.scored_prompts:
                own = positions[max(0, first - row) : max(0, first + len(part) - row)]
                if own:
                    rows = slice(at := max(0, row - first), at + len(own))
                    is_sampled[rows] = False
                    (targets,) = upload(
                        [np.array(request.tokens[own.start : own.stop])], part.device
                    )
                    extras = self._extras[request.id]
                    top, logprobs = extras.sampling.prompt_logprobs or 0, log_softmax(part[rows])
                    ranked.append((extras, own, Ranked(logprobs, targets, top, self._vocab_size)))
            yield part.index_select(0, *upload([np.flatnonzero(is_sampled)], part.device))
            first += len(part)
