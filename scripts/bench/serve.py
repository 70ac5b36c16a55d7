"""`klpm bench serve`: sends seeded traffic to OpenAI-compatible servers in turn."""

import os
import secrets
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from klpm.engine.analysis.workloads import Query, Segment, stretched
from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_text
from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.results import (
    plot_headlines,
    print_headlines,
    print_runs,
    read_runs,
    summarize,
    ttft_by_class,
)
from klpm.scripts.bench.workloads import (
    Workload,
    WorkloadName,
    corpus_prompt,
    fixed_workloads,
    ranking_prompt,
    token_prompt,
)
from klpm.scripts.command import field_names, parse, refuse_ignored, require_at_least
from klpm.scripts.output import write_json
from klpm.scripts.report import Run, plot_percentiles
from klpm.scripts.traffic import TrafficOptions

_DEFAULT_URL = "http://127.0.0.1:8000"
_PromptWriter = Callable[[Query, int], str | list[int]]
"""Takes a query and a salt."""


@dataclass(frozen=True, kw_only=True)
class Arguments(TrafficOptions):
    """Benchmark OpenAI-compatible servers. Several take turns on the same requests.

    Example:
      klpm bench serve --url http://127.0.0.1:8000 --workload prefill decode shared
    """

    url: tuple[str, ...] = ()
    """The servers, each as URL or NAME=URL. Default: http://127.0.0.1:8000."""
    model: str | None = None
    """The model to ask for, with the key in OPENAI_API_KEY. Default: each server's first."""
    workload: tuple[WorkloadName, ...] = ()
    """Run these fixed workloads, and not the traffic that the other flags describe. agents is
    growing conversations that overflow a cache of 8192 tokens. mixed is short cached requests
    among long cold ones."""
    prompt_tokens: tuple[int, ...] = (1024,)
    """Lengths for the prefill workload."""
    streams: tuple[int, ...] = (8, 64)
    """Batch sizes for the streams workload."""
    cached_tokens: int = 8192
    """The warm prefix of the workloads long (512 more prompt tokens, which alone are counted) and
    long-decode (64 tokens out). For a model whose context is 8192, such as the demo, give 7664."""
    limit_for: str | None = None
    """Also measure this CPU's peaks, and show what they allow for this model (or `demo`)."""
    limit_weights: Literal["auto", "16-bit", "int8"] = "auto"
    """How --limit-for's model is served: as it is stored, with a 16-bit --dtype, or with
    --quantization int8."""
    rate: tuple[float, ...] = (1,)
    """Requests per second, or for a trace a factor on its speed."""
    text: bool = False
    """Send ranking prompts as text (instruction, profile, history, question), not token ids."""
    corpus: Path | None = None
    """Send passages of this text file, not token ids. A mixture of experts needs real text, since
    that decides which experts run."""
    token_ids: tuple[int, int] = (1000, 30_000)
    """Prompts are drawn from this range of ids."""
    rounds: int = 1
    """Repeat with this many seeds, from --seed on."""
    seed: int = 0
    """Fixes arrivals and who shares what. Content is new each run, so that no cache is warm."""
    warmup: int = 2
    """Requests sent first, and not counted."""
    ttft_limit: float = 5
    """Seconds to the first token. Goodput counts the requests that meet this and --tpot-limit."""
    tpot_limit: float = 0.2
    """Seconds per output token after the first."""
    timeout: float = 3600
    """A request that takes more seconds fails, and makes the TTFT figures lower bounds."""
    compare: tuple[Path, ...] = ()
    """Add these earlier results to the table and the plot. Without --url, only show them."""
    output: Path | None = None
    """Write the results to this JSON file."""
    plot: Path | None = None
    """Draw the results in this image file."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench serve")
    _check(arguments)
    runs = [run for path in arguments.compare for run in read_runs(path)]
    if not _only_compares(arguments):
        for run in _measure(arguments):
            runs.append(run)
            if arguments.output:  # After each run, because a long benchmark may be cut short.
                write_json(arguments.output, {"runs": runs})
    print_runs(runs)
    if arguments.workload or len({run["name"] for run in runs}) > 1:
        print_headlines(runs)
    if arguments.plot and any(run["rate"] is None for run in runs):
        plot_headlines(runs, arguments.plot)
    elif arguments.plot:
        plot_percentiles(runs, arguments.plot, "Measured through HTTP", "requests/s", "s")


def _only_compares(arguments: Arguments) -> bool:
    return bool(arguments.compare) and not arguments.url


def _check(arguments: Arguments) -> None:
    require_at_least(arguments, rate=1e-6, rounds=1, warmup=0, timeout=1e-3, token_ids=0)
    require_at_least(arguments, prompt_tokens=1, streams=1, ttft_limit=0, tpot_limit=0)
    require_at_least(arguments, cached_tokens=1)
    if not range(*arguments.token_ids) or not arguments.rate:
        raise StartupError("--token-ids and --rate must not be empty")
    if not arguments.prompt_tokens or not arguments.streams:
        raise StartupError("--prompt-tokens and --streams must not be empty")
    if arguments.text and arguments.trace:
        raise StartupError("--text does not apply to --trace")
    _refuse_ignored_flags(arguments)


def _refuse_ignored_flags(arguments: Arguments) -> None:
    if _only_compares(arguments):
        showing = ("compare", "plot", "workload")  # The last one asks for the second table.
        sending = [name for name in field_names(Arguments) if name not in showing]
        refuse_ignored(arguments, sending, "with --compare and no --url")
    if arguments.workload:
        traffic_flags = ["rate", "text", "warmup", *field_names(TrafficOptions)]
        refuse_ignored(arguments, traffic_flags, "with --workload")
        if not {"paper", "agents", "mixed"} & set(arguments.workload):
            refuse_ignored(arguments, ["seed"], "on any --workload but paper, agents and mixed")
    else:
        refuse_ignored(arguments, ["limit_for"], "without --workload")
    if "prefill" not in arguments.workload:
        refuse_ignored(arguments, ["prompt_tokens"], "without --workload prefill")
    if "streams" not in arguments.workload:
        refuse_ignored(arguments, ["streams"], "without --workload streams")
    if not {"long", "long-decode"} & set(arguments.workload):
        refuse_ignored(arguments, ["cached_tokens"], "without --workload long or long-decode")
    if arguments.limit_for is None:
        refuse_ignored(arguments, ["limit_weights"], "without --limit-for")
    if arguments.text:
        refuse_ignored(arguments, ["token_ids", "corpus"], "with --text")
    if arguments.corpus:
        refuse_ignored(arguments, ["token_ids"], "with --corpus")
    if arguments.trace:
        refuse_ignored(arguments, ["seed"], "with --trace")


def _measure(arguments: Arguments) -> Iterator[Run]:
    targets = [_target(arguments, url) for url in arguments.url or [_DEFAULT_URL]]
    write_prompt = _prompt_writer(arguments)
    for seed in range(arguments.seed, arguments.seed + arguments.rounds):
        best_possible = _hardware_limit(arguments)
        for workload in _workloads(arguments, seed):
            settings = {
                "workload": workload.name,
                "rate": workload.rate,
                "seed": seed,
                "ttft_limit": arguments.ttft_limit,
                "tpot_limit": arguments.tpot_limit,
                "headline": workload.headline,
                "hardware_limit": best_possible(workload),
            }
            for target in targets:
                run = _run(arguments, target, workload, write_prompt)
                yield {"name": target.name, **settings, **run}


def _hardware_limit(arguments: Arguments) -> Callable[[Workload], float | None]:
    if arguments.limit_for is None:
        return lambda workload: None
    from klpm.scripts.bench.hardware_limit import HardwareLimit  # Imports torch.

    limit = HardwareLimit(arguments.limit_for, arguments.limit_weights)
    print(f"Measured {limit.peaks}", file=sys.stderr)
    return limit.of


def _target(arguments: Arguments, entry: str) -> Target:
    name, _, url = entry.rpartition("=")
    return Target(
        name=name or url,
        url=url.rstrip("/").removesuffix("/v1"),
        model=arguments.model,
        api_key=os.environ.get("OPENAI_API_KEY"),
        timeout=arguments.timeout,
    )


def _workloads(arguments: Arguments, seed: int) -> Iterator[Workload]:
    if arguments.workload:
        for name in arguments.workload:
            yield from fixed_workloads(
                name,
                seed=seed,
                prompt_tokens=arguments.prompt_tokens,
                streams=arguments.streams,
                cached_tokens=arguments.cached_tokens,
            )
        return
    queries = arguments.queries(seed)
    unused_name = 1 + max(segment.name for query in queries for segment in query.segments)
    warmup = [
        Query(0, (Segment(unused_name + index, queries[0].length),))
        for index in range(arguments.warmup)
    ]
    if arguments.trace:
        kind = "trace"
    elif arguments.text:
        kind = "ranking"
    else:
        kind = "shuffled"
    for rate in arguments.rate:
        yield Workload(name=kind, warmup=warmup, queries=stretched(queries, 1 / rate), rate=rate)


def _prompt_writer(arguments: Arguments) -> _PromptWriter:
    if arguments.corpus:
        words = read_text(arguments.corpus).split()
        if not words:
            raise StartupError(f"--corpus: {arguments.corpus} has no words")
        return partial(corpus_prompt, words=words)
    if arguments.text:
        return ranking_prompt
    return partial(token_prompt, token_ids=range(*arguments.token_ids))


def _run(
    arguments: Arguments, target: Target, workload: Workload, write_prompt: _PromptWriter
) -> Run:
    salt = secrets.randbits(63)

    def job(query: Query) -> Job:
        prompt = write_prompt(query, salt)
        return Job(query.arrival, prompt, query.output_tokens, query.follows, query.think_time)

    for query in workload.warmup:
        if error := target.run([job(query)])[0].error:
            _require_room(target, workload, error)
            raise StartupError(f"a warm-up request to {target.name} failed: {error}")
    timings = target.run([job(query) for query in workload.queries])
    run = summarize(timings, arguments.ttft_limit, arguments.tpot_limit, workload.uncounted_tokens)
    run |= ttft_by_class(timings, workload.classes)
    for error in run["errors"]:
        _require_room(target, workload, error)
    print(
        f"{target.name}, {workload.name}: {run['seconds']:.1f} s", *run["errors"], file=sys.stderr
    )
    return run


def _require_room(target: Target, workload: Workload, error: str) -> None:
    """Stops if a server refuses a long workload, and names the likely cause: a short context."""
    if workload.uncounted_tokens and error.startswith("HTTP 400"):
        needed = max(query.length + query.output_tokens for query in workload.queries)
        raise StartupError(
            f"{target.name} refused the workload {workload.name}, which needs a context of "
            f"{needed} tokens; if it has less, lower --cached-tokens. {error}"
        )
