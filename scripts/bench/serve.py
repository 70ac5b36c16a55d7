"""`klpm bench serve`: sends seeded, open-loop traffic to OpenAI-compatible servers in turn."""

import os
import secrets
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path

from klpm.engine.analysis.workloads import Query, stretched
from klpm.engine.errors import StartupError
from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.prompts import ranking_prompt, token_prompt
from klpm.scripts.bench.results import read_runs, summarize
from klpm.scripts.bench.tables import plot_headlines, print_headlines, print_runs
from klpm.scripts.bench.workloads import Name, Trial, fixed_trials
from klpm.scripts.command import parse, refuse_changed, require_at_least
from klpm.scripts.output import write_json
from klpm.scripts.report import Run, plot_percentiles
from klpm.scripts.traffic import Traffic


@dataclass(frozen=True, kw_only=True)
class Arguments(Traffic):
    """Benchmark OpenAI-compatible servers. Several take turns on the same requests."""

    url: tuple[str, ...] = ()
    """Each is URL or NAME=URL. Default: http://127.0.0.1:8000."""
    model: str | None = None
    """Default: the first that each server lists. Set OPENAI_API_KEY if it needs a key."""
    workload: tuple[Name, ...] = ()
    """Run these fixed workloads, and not the traffic that the other flags describe."""
    prompt_tokens: tuple[int, ...] = (1024,)
    """Lengths for the prefill workload."""
    streams: tuple[int, ...] = (8, 64)
    """Batch sizes for the streams workload."""
    limit_for: str | None = None
    """Also measure this CPU's peaks, and show what they allow for this model (or `demo`)."""
    rate: tuple[float, ...] = (1,)
    """Requests per second, or for a trace a factor on its speed."""
    text: bool = False
    """Send ranking prompts as text (instruction, profile, history, question), not token ids."""
    token_ids: tuple[int, int] = (1000, 30_000)
    """Prompts are drawn from this range of ids."""
    rounds: int = 1
    """Repeat with this many seeds, from --seed on."""
    seed: int = 0
    """Fixes arrivals and who shares what. Content is new each run, so that no cache is warm."""
    warmup: int = 2
    """Requests sent first, and not counted."""
    ttft_limit: float = 5
    """Goodput is the requests per second that meet this and --tpot-limit, in seconds."""
    tpot_limit: float = 0.2
    timeout: float = 3600
    """A request that takes longer fails, and makes the TTFT figures lower bounds."""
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
    urls = arguments.url or (() if arguments.compare else ("http://127.0.0.1:8000",))
    targets = [_target(arguments, url) for url in urls]
    limits = {"ttft_limit": arguments.ttft_limit, "tpot_limit": arguments.tpot_limit}
    for seed in range(arguments.seed, arguments.seed + arguments.rounds):
        best_possible = _hardware_limit(arguments.limit_for)
        for trial in _trials(arguments, seed):
            labels = {"workload": trial.workload, "rate": trial.rate, "seed": seed, **limits}
            labels |= {"headline": trial.headline, "hardware_limit": best_possible(trial)}
            for target in targets:
                runs.append({"name": target.name, **labels, **_run(arguments, target, trial)})
                if arguments.output:  # As it goes, because a long benchmark may be cut short.
                    write_json(arguments.output, {"runs": runs})
    print_runs(
        runs,
        f"Times in seconds. Goodput is requests/s with TTFT within {arguments.ttft_limit:g} s "
        f"and TPOT within {arguments.tpot_limit:g} s.",
    )
    if arguments.workload or len({run["name"] for run in runs}) > 1:
        print_headlines(runs)
    if arguments.plot and any(run["rate"] is None for run in runs):
        plot_headlines(runs, arguments.plot)
    elif arguments.plot:
        plot_percentiles(runs, arguments.plot, "Measured through HTTP", "requests/s", "s")


def _check(arguments: Arguments) -> None:
    least = {"rate": 1e-6, "rounds": 1, "warmup": 0, "timeout": 1e-3, "token_ids": 0}
    least |= {"prompt_tokens": 1, "streams": 1}
    for name, value in (least | {"ttft_limit": 0, "tpot_limit": 0}).items():
        require_at_least(arguments, name, value)
    if not range(*arguments.token_ids) or not arguments.rate:
        raise StartupError("--token-ids and --rate must not be empty")
    if arguments.text and arguments.trace:
        raise StartupError("--text does not apply to --trace")
    unused = ["prompt_tokens", "streams", "limit_for"]
    if arguments.workload:
        unused = ["rate", "text", "warmup", *(field.name for field in fields(Traffic))]
    refuse_changed(arguments, unused, "with" + "out" * (not arguments.workload) + " --workload")
    for name, workload in {"prompt_tokens": "prefill", "streams": "streams"}.items():
        if workload not in arguments.workload:
            refuse_changed(arguments, [name], f"without --workload {workload}")


def _hardware_limit(model: str | None) -> Callable[[Trial], float | None]:
    if model is None:
        return lambda trial: None
    from klpm.scripts.bench.limits import HardwareLimit  # Imports torch.

    limit = HardwareLimit(model)
    print(f"Measured {limit.peaks}", file=sys.stderr)
    return limit.of


def _target(arguments: Arguments, entry: str) -> Target:
    name, _, url = entry.rpartition("=")
    base, key = url.rstrip("/").removesuffix("/v1"), os.environ.get("OPENAI_API_KEY")
    return Target(name or url, base, arguments.model, key, arguments.timeout)


def _trials(arguments: Arguments, seed: int) -> Iterator[Trial]:
    if arguments.workload:
        for name in arguments.workload:
            yield from fixed_trials(name, seed, arguments.prompt_tokens, arguments.streams)
        return
    queries = arguments.queries(seed)
    fresh = 1 + max(name for query in queries for name, _ in query.segments)
    warmup = [Query(0, ((fresh + i, queries[0].length),)) for i in range(arguments.warmup)]
    workload = "trace" if arguments.trace else "ranking" if arguments.text else "shuffled"
    for rate in arguments.rate:
        yield Trial(workload, warmup, stretched(queries, 1 / rate), rate)


def _run(arguments: Arguments, target: Target, trial: Trial) -> Run:
    salt, ids = secrets.randbits(63), range(*arguments.token_ids)

    def job(query: Query) -> Job:
        prompt = ranking_prompt(query, salt) if arguments.text else token_prompt(query, salt, ids)
        return Job(query.arrival, prompt, query.output_tokens)

    for query in trial.warmup:
        if error := target.run([job(query)])[0].error:
            raise StartupError(f"a warm-up request to {target.name} failed: {error}")
    timings = target.run([job(query) for query in trial.queries])
    run = summarize(timings, arguments.ttft_limit, arguments.tpot_limit)
    print(
        f"{target.name}, {trial.workload}: {run['seconds']:.1f} s", *run["errors"], file=sys.stderr
    )
    return run
