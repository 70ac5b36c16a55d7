"""Picks the next token of every request in a step."""

import hashlib
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from llguidance import LLMatcher
from torch import Tensor

from klpm.engine.execution.devices import Download
from klpm.engine.execution.edits import Edits
from klpm.engine.execution.inputs import upload
from klpm.engine.execution.logprobs import Ranked, log_softmax
from klpm.engine.messages import Logprobs, Sampling, Submission, TokenEvent
from klpm.engine.outputs import TokenLogprob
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
    error: str | None = None


@dataclass
class Picks:
    """What a step sampled, on its way to the host."""

    tokens: Download
    ranked: tuple[dict[int, int], Ranked] | None = None
    """For some requests, by id with the number of top tokens that each wants."""
    labels: dict[int, Download] = field(default_factory=dict)
    prompts: list[tuple[_Extras, range, Ranked]] = field(default_factory=list)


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
        self.token_readers: set[int] = set()
        """Requests whose next token cannot be sampled before their last has reached the host."""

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
        if (
            edits
            or sampling.labels
            or (sampling.logprobs, sampling.prompt_logprobs) != (None, None)
        ):
            self._extras[request_id] = _Extras(sampling, edits)
        if edits.reads_tokens:
            self.token_readers.add(request_id)

    def drop(self, request_id: int) -> None:
        self._draws.pop(request_id, None)
        self._extras.pop(request_id, None)
        self.token_readers.discard(request_id)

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
            [(row, r.id) for row, r in enumerate(step.sampled) if r.id in extras] if extras else []
        )
        labels = {
            key: Download(log_softmax(logits[row])[extras[key].sampling.labels])
            for row, key in special
            if extras[key].sampling.labels
        }
        tops = {
            key: top for _, key in special if (top := extras[key].sampling.logprobs) is not None
        }
        rows = [row for row, key in special if key in tops]
        logprobs = log_softmax(logits[rows]) if rows else None
        for row, key in special:
            try:
                extras[key].edits.apply(logits[row], step.sampled[row], step.sampled_positions[row])
            except Exception as error:
                extras[key].error, logits[row] = str(error), torch.nan  # Ends this request alone.

        draws = np.frombuffer(bytearray().join([self._draws[r.id] for r in step.sampled]), DRAW)
        draws["key"] += np.array(step.sampled_positions, np.uint64) * _KEY_STEP
        (words,) = upload([draws.view(np.int32)], logits.device)
        # Rows past the tokenizer's last token are padding, and have no text.
        self._backend.sample(logits[:, : self._vocab_size], words.view(-1, DRAW_WORDS), out)
        picks = Picks(Download(out), labels=labels)
        if logprobs is not None:
            picks.ranked = tops, Ranked(logprobs, out[rows], max(tops.values()), self._vocab_size)
        return picks

    def annotate(self, picks: Picks, events: list[TokenEvent]) -> None:
        """Adds to a step's events what their requests asked for, and forgets those that ended."""
        for extras, positions, ranked in picks.prompts:
            tops = [extras.sampling.prompt_logprobs or 0] * len(positions)
            extras.prompt.update(zip(positions, ranked.result(tops), strict=True))
        tokens = {}
        if picks.ranked:
            wanted, ranked = picks.ranked
            tokens = dict(zip(wanted, ranked.result(list(wanted.values())), strict=True))
        for event in events:
            if (key := event.request_id) in self._extras:
                extras = self._extras[key]
                labels = picks.labels[key].result().tolist() if key in picks.labels else []
                event.logprobs = Logprobs(tokens.get(key), list(extras.prompt.values()), labels)
                event.error, extras.prompt = extras.error or event.error, {}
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
            yield part[np.flatnonzero(is_sampled)]
            first += len(part)
