"""`klpm bench serve`: sends seeded, open-loop traffic to OpenAI-compatible servers in turn."""

import os
import secrets
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from klpm.engine.analysis.workloads import Query, stretched
from klpm.engine.errors import StartupError
from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.prompts import ranking_prompt, token_prompt
from klpm.scripts.bench.results import print_runs, read_runs, summarize
from klpm.scripts.command import parse
from klpm.scripts.output import write_json
from klpm.scripts.report import Run, plot_percentiles
from klpm.scripts.traffic import Traffic, require_at_least


@dataclass(frozen=True, kw_only=True)
class Arguments(Traffic):
    """Benchmark OpenAI-compatible servers. Several take turns on the same requests."""

    url: tuple[str, ...] = ()
    """Each is URL or NAME=URL. Default: http://127.0.0.1:8000."""
    model: str | None = None
    """Default: the first that each server lists. Set OPENAI_API_KEY if it needs a key."""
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
    """A request that takes longer fails."""
    compare: tuple[Path, ...] = ()
    """Add these earlier results to the table and the plot. Without --url, only show them."""
    output: Path | None = None
    """Write the results to this JSON file."""
    plot: Path | None = None
    """Draw the results in this image file."""


@dataclass(frozen=True)
class _Trial:
    workload: str
    rate: float | None
    warmup: list[Query]
    queries: list[Query]


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench serve")
    _check(arguments)
    runs = [run for path in arguments.compare for run in read_runs(path)]
    urls = arguments.url or (() if arguments.compare else ("http://127.0.0.1:8000",))
    targets = [_target(arguments, url) for url in urls]
    limits = {"ttft_limit": arguments.ttft_limit, "tpot_limit": arguments.tpot_limit}
    for seed in range(arguments.seed, arguments.seed + arguments.rounds):
        for trial in _trials(arguments, seed):
            for target in targets:
                labels = {"name": target.name, "workload": trial.workload, "rate": trial.rate}
                runs.append({**labels, "seed": seed, **limits, **_run(arguments, target, trial)})
                if arguments.output:  # As it goes, because a long benchmark may be cut short.
                    write_json(arguments.output, {"runs": runs})
    print_runs(
        runs,
        f"Times in seconds. Goodput is requests/s with TTFT within {arguments.ttft_limit:g} s "
        f"and TPOT within {arguments.tpot_limit:g} s.",
    )
    if arguments.plot:
        plot_percentiles(runs, arguments.plot, "Measured through HTTP", "requests/s", "s")


def _check(arguments: Arguments) -> None:
    least = {"rate": 1e-6, "rounds": 1, "warmup": 0, "timeout": 1e-3, "token_ids": 0}
    for name, value in (least | {"ttft_limit": 0, "tpot_limit": 0}).items():
        require_at_least(arguments, name, value)
    if not range(*arguments.token_ids) or not arguments.rate:
        raise StartupError("--token-ids and --rate must not be empty")
    if arguments.text and arguments.trace:
        raise StartupError("--text does not apply to --trace")


def _target(arguments: Arguments, entry: str) -> Target:
    name, _, url = entry.rpartition("=")
    base, key = url.rstrip("/").removesuffix("/v1"), os.environ.get("OPENAI_API_KEY")
    return Target(name or url, base, arguments.model, key, arguments.timeout)


def _trials(arguments: Arguments, seed: int) -> Iterator[_Trial]:
    queries = arguments.queries(seed)
    fresh = 1 + max(name for query in queries for name, _ in query.segments)
    warmup = [Query(0, ((fresh + i, queries[0].length),)) for i in range(arguments.warmup)]
    workload = "trace" if arguments.trace else "ranking" if arguments.text else "shuffled"
    for rate in arguments.rate:
        yield _Trial(workload, rate, warmup, stretched(queries, 1 / rate))


def _run(arguments: Arguments, target: Target, trial: _Trial) -> Run:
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
