"""`klpm bench accuracy`: the KL divergence from the same model in float32.

The protocol is llama-perplexity's. The text is tokenized once and cut into chunks. Each chunk runs
on an empty cache, begins with BOS if the model uses one, and has its second half scored.
All variants are loaded at once and take turns, so only a few rows of logits exist at any time.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from klpm.engine.engine import Engine
from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.sources.source import resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.runner.runner import Runner
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.engine.text.tokenizer.definition import Encoder
from klpm.engine.text.tokenizer.files import read_tokenizer_files
from klpm.engine.user_files import read_text
from klpm.kernels.arithmetic import round_up
from klpm.scripts.bench.saved_logits import CLIP_DEPTH, SavedLogits, scored_positions
from klpm.scripts.command import ModelArgument, parse, require_at_least
from klpm.scripts.output import print_records, write_json

_PEER = "llama.cpp"


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Measure the KL divergence from the same model in float32, as llama-perplexity does.

    Each combination of --dtype, --quantization and --kv-cache-dtype is measured.

    Example:
      llama-perplexity -m MODEL -f wiki.txt -c 512 --chunks 20 --kl-divergence-base peer.bin
      klpm bench accuracy MODEL --text wiki.txt --kv-cache-dtype auto int8 --peer-logits peer.bin
    """

    model: ModelArgument = None
    """A Hugging Face folder, a .gguf file or a hub id. Default: a small demo model."""
    text: Path | None = None
    """The text to score. Default: the tokens in --peer-logits."""
    context: int = 512
    """Tokens in a chunk. Its second half is scored."""
    chunks: int = 20
    """The most chunks to score, from the start of the text."""
    dtype: tuple[Literal["auto", "bfloat16", "float16", "float32"], ...] = ("auto",)
    """As in `klpm serve`."""
    quantization: tuple[Literal["none", "int8"], ...] = ("none",)
    """As in `klpm serve`."""
    kv_cache_dtype: tuple[Literal["auto", "int8"], ...] = ("auto",)
    """As in `klpm serve`."""
    peer_logits: Path | None = None
    """Also score this file from `llama-perplexity --kl-divergence-base`, on the same baseline."""
    output: Path | None = None
    """Write the results to this JSON file."""


@dataclass(frozen=True, kw_only=True)
class _Summary:
    mean_kl: float
    standard_error: float
    p99_kl: float
    top_1_agreement: float
    perplexity: float
    baseline_perplexity: float


@dataclass
class _Divergence:
    """How far one model's next-token distributions are from a baseline's.

    The methods take rows of log-probabilities. Each list gains one value for each row.
    """

    kl: list[float] = field(default_factory=list)
    same_top: list[bool] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    baseline_losses: list[float] = field(default_factory=list)

    def add(self, baseline: Tensor, other: Tensor, targets: Tensor) -> None:
        self.kl += (baseline.exp() * (baseline - other)).sum(1).tolist()
        self._add_predictions(baseline, other, targets)

    def add_clipped(self, baseline: Tensor, other: Tensor, targets: Tensor, kept: Tensor) -> None:
        """Like `add`, but clips both models as the peer's file does, so that the test is fair.

        Both distributions are renormalised over the `kept` tokens, and each loss is clipped.
        """
        expected = baseline.masked_fill(~kept, -torch.inf).log_softmax(1)
        actual = other.masked_fill(~kept, -torch.inf).log_softmax(1)
        self.kl += (expected.exp() * (expected - actual)).masked_fill(~kept, 0).sum(1).tolist()
        self._add_predictions(_clip(baseline), _clip(other), targets)

    def summary(self) -> _Summary:
        return _Summary(
            mean_kl=float(np.mean(self.kl)),
            standard_error=_standard_error(np.array(self.kl)),
            p99_kl=float(np.percentile(self.kl, 99)),
            top_1_agreement=float(np.mean(self.same_top)),
            perplexity=float(np.exp(np.mean(self.losses))),
            baseline_perplexity=float(np.exp(np.mean(self.baseline_losses))),
        )

    def _add_predictions(self, baseline: Tensor, other: Tensor, targets: Tensor) -> None:
        rows = torch.arange(len(targets))
        self.same_top += (baseline.argmax(1) == other.argmax(1)).tolist()
        self.losses += (-other[rows, targets]).tolist()
        self.baseline_losses += (-baseline[rows, targets]).tolist()


def _standard_error(values: np.ndarray) -> float:
    """The standard error of the mean. Like llama-perplexity, it assumes independent positions."""
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _clip(log_probs: Tensor) -> Tensor:
    return log_probs.maximum(log_probs.amax(1, keepdim=True) - CLIP_DEPTH)


class _Scores:
    """Each variant's divergence over the whole vocabulary, and over the peer's unclipped tokens."""

    def __init__(self) -> None:
        self.full: dict[str, _Divergence] = defaultdict(_Divergence)
        self.clipped: dict[str, _Divergence] = defaultdict(_Divergence)


@torch.inference_mode()
def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench accuracy")
    require_at_least(arguments, context=8, chunks=1)
    if not (arguments.dtype and arguments.quantization and arguments.kv_cache_dtype):
        raise StartupError("--dtype, --quantization and --kv-cache-dtype must not be empty")
    path = resolve_model(arguments.model).path
    peer = SavedLogits(arguments.peer_logits.expanduser()) if arguments.peer_logits else None
    _check_fit(arguments.context, path, peer)
    chunks = _chunks(arguments, path, peer)
    scores = _Scores()
    with ExitStack() as stack:

        def start(options: EngineOptions) -> Runner:
            return stack.enter_context(closing(Engine(path, options, None))).runner

        variants = {name: start(options) for name, options in _variants(arguments).items()}
        baseline = start(_baseline_options(arguments.context))
        for index, chunk in enumerate(chunks):
            _score_chunk(index, chunk, baseline, variants, peer, scores)
            means = [f"{np.mean(divergence.kl):.6f}" for divergence in scores.full.values()]
            print(f"Chunk {index + 1} of {len(chunks)}, mean KL:", *means, file=sys.stderr)
    _report(arguments, len(chunks), scores)


def _check_fit(context: int, path: str, peer: SavedLogits | None) -> None:
    config = load_config(path)
    if context > config.max_position_embeddings:
        raise StartupError(f"--context is over the model's {config.max_position_embeddings}")
    if peer is None:
        return
    if peer.tokens.shape[1] != context:
        raise StartupError(f"{peer.path} needs --context {peer.tokens.shape[1]}")
    has_known_tokens = 0 <= peer.tokens.min() <= peer.tokens.max() < config.vocab_size
    if peer.vocab_size != config.vocab_size or not has_known_tokens:
        raise StartupError(f"{peer.path} is for a model with another vocabulary")


def _chunks(arguments: Arguments, path: str, peer: SavedLogits | None) -> np.ndarray:
    """A row of token ids for each chunk."""
    encoder, context = _plain_text_encoder(path), arguments.context
    if arguments.text:
        text = read_text(arguments.text.expanduser()).removesuffix("\n")
        tokens = encoder.encode(text, add_special_tokens=True)
        count = min(arguments.chunks, len(tokens) // context)
        if not count:
            raise StartupError(f"--text has {len(tokens)} tokens, fewer than --context")
        chunks = np.array(tokens[: count * context], np.int32).reshape(count, context)
        if peer:
            chunks = chunks[: len(peer.tokens)]
            if not np.array_equal(chunks, peer.tokens[: len(chunks)]):
                raise StartupError(f"{peer.path} has other tokens; to use them, leave --text out")
    elif peer:
        chunks = peer.tokens[: arguments.chunks].copy()
    else:
        raise StartupError("give --text or --peer-logits")
    if added_tokens := encoder.encode("", add_special_tokens=True):
        chunks[:, 0] = added_tokens[0]  # BOS
    return chunks


def _plain_text_encoder(path: str) -> Encoder:
    """Encodes special tokens as plain text, as llama-perplexity does. WikiText is full of <unk>."""
    files = read_tokenizer_files(Path(path))
    if files is None:
        raise StartupError(f"{path} has no tokenizer")
    definition, kept = files.definition, []
    vocabulary = definition.model_vocabulary()
    for token in definition.added_tokens:
        if not token["special"]:
            kept.append(token)
        elif token["content"] not in vocabulary:
            # Dropping it would renumber the later ones, so it gets a name that no text has.
            kept.append(token | {"content": f"\0{token['content']}\0"})
    definition.added_tokens = kept
    return Encoder(definition)


def _baseline_options(context: int) -> EngineOptions:
    """A float32 engine that holds one chunk and runs it in one step."""
    return EngineOptions(
        dtype="float32",
        max_model_len=context,
        max_num_batched_tokens=context,
        max_num_seqs=1,
        kv_cache_tokens=round_up(context, EngineOptions.block_size),
        enforce_eager=True,
    )


def _variants(arguments: Arguments) -> dict[str, EngineOptions]:
    """Each variant's options, under the flags that select it in `klpm serve`."""
    variants = {}
    for dtype, quantization, cache in product(
        arguments.dtype, arguments.quantization, arguments.kv_cache_dtype
    ):
        name = f"--dtype {dtype}"
        if quantization != "none":
            name += f" --quantization {quantization}"
        if cache != "auto":
            name += f" --kv-cache-dtype {cache}"
        variants[name] = replace(
            _baseline_options(arguments.context),
            dtype=dtype,
            quantization=None if quantization == "none" else quantization,
            kv_cache_dtype=cache,
        )
    return variants


def _score_chunk(
    index: int,
    chunk: np.ndarray,
    baseline: Runner,
    variants: dict[str, Runner],
    peer: SavedLogits | None,
    scores: _Scores,
) -> None:
    next_tokens = torch.tensor(chunk[scored_positions(len(chunk)).start + 1 :], dtype=torch.int64)
    slices = {name: _log_probs(runner, chunk) for name, runner in variants.items()}
    first = 0
    for expected in _log_probs(baseline, chunk):
        targets = next_tokens[first : first + len(expected)]
        saved = peer.read(index, first, len(expected)) if peer else None
        for name in variants:
            actual = next(slices[name])
            scores.full[name].add(expected, actual, targets)
            if saved:
                scores.clipped[name].add_clipped(expected, actual, targets, saved.kept)
        if saved:
            scores.clipped[_PEER].add_clipped(expected, saved.log_probs, targets, saved.kept)
        first += len(expected)


def _log_probs(runner: Runner, chunk: np.ndarray) -> Iterator[Tensor]:
    """Yields the scored positions' log-probabilities in slices. The last token is not an input."""
    step = StepPlan(
        token_ids=chunk[:-1],
        pages=np.arange(runner.num_pages, dtype=np.int32),
        tables=np.array([0], np.int32),
        starts=np.array([0], np.int32),
        counts=np.array([len(chunk) - 1], np.int32),
        outputs=np.array([len(scored_positions(len(chunk)))], np.int32),
    )
    for logits in runner.run(step):
        yield logits.cpu().double().log_softmax(1)


def _report(arguments: Arguments, chunks: int, scores: _Scores) -> None:
    positions = chunks * len(scored_positions(arguments.context))
    print_records(
        f"Against float32, on {positions} positions in {chunks} chunks of {arguments.context}",
        [_row(name, divergence) for name, divergence in scores.full.items()],
    )
    if scores.clipped:
        rows = []
        for name, divergence in scores.clipped.items():
            excess = np.subtract(divergence.kl, scores.clipped[_PEER].kl)
            paired = f"{excess.mean():+.6f} ± {_standard_error(excess):.6f}"
            rows.append(_row(name, divergence) | {f"KL over {_PEER}'s": paired})
        print_records(f"The same, without the unlikely tokens that {_PEER}'s file clips", rows)
    if arguments.output:
        report = {
            "context": arguments.context,
            "chunks": chunks,
            "full": {name: asdict(each.summary()) for name, each in scores.full.items()},
            "clipped": {name: asdict(each.summary()) for name, each in scores.clipped.items()},
        }
        write_json(arguments.output, report)


def _row(name: str, divergence: _Divergence) -> dict[str, str]:
    summary = divergence.summary()
    return {
        "variant": name,
        "mean KL": f"{summary.mean_kl:.6f} ± {summary.standard_error:.6f}",
        "P99 KL": f"{summary.p99_kl:.6f}",
        "same top token": f"{summary.top_1_agreement:.2%}",
        "perplexity": f"{summary.perplexity:.4f}",
        "in float32": f"{summary.baseline_perplexity:.4f}",
    }
