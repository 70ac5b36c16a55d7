"""`klpm simulate`: replays traffic through the real queue and cache, with no model."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any, Literal

import msgspec
import numpy as np

from klpm.engine.analysis.costs import StepCost, paper_cost
from klpm.engine.analysis.simulator import simulate, simulate_paper
from klpm.engine.analysis.workloads import Query, at_load, stretched
from klpm.engine.errors import StartupError
from klpm.engine.options import SchedulerOptions
from klpm.engine.user_files import read_json_object
from klpm.scripts.command import parse, part_of, refuse_changed, require_at_least
from klpm.scripts.output import print_table
from klpm.scripts.report import (
    Run,
    distribution,
    grouped,
    middle,
    plot_percentiles,
    spread,
    values_of,
)
from klpm.scripts.traffic import Traffic


@dataclass(frozen=True, kw_only=True)
class Arguments(SchedulerOptions, Traffic):
    """Replay traffic through the real queue and cache, with no model."""

    load: tuple[float, ...] = ()
    """Stretch arrivals so that the work with no reuse is this multiple of capacity. Default: 1."""
    rate: tuple[float, ...] = ()
    """Instead of --load: requests per unit of time, or for a trace a factor on its speed."""
    sweep: tuple[str, ...] = ()
    """Variants to compare, such as `1 2 inf inf/random hrrn auto/queue`: a k or a policy, and after
    slashes an eviction or a tie rule."""
    seeds: int = 1
    """Repeat each run with this many seeds, from --seed on."""
    cost_model: Literal["cache", "paper"] = "cache"
    """cache has --kv-cache-tokens (default: 1,000,000). paper keeps only the last prompt."""
    c_attn: float = 0
    """The paper model's weight of attention."""
    start: float = 0
    """Serve nothing before this time."""
    step_costs: Path | None = None
    """From `klpm bench steps`. Runs the batch scheduler, with times in seconds and not tokens."""
    json: bool = False
    """Print JSON and not a table."""
    plot: Path | None = None
    """Draw the percentiles against the load in this image file."""

    def __post_init__(self) -> None:
        """Leaves the checks to `part_of`."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "simulate")
    _check(arguments)
    options, cost = part_of(arguments, SchedulerOptions), _read_costs(arguments.step_costs)
    variants = {name: _variant(options, name) for name in arguments.sweep}
    for variant in variants.values() if arguments.cost_model == "paper" else ():
        refuse_changed(variant, ["eviction"], "with --cost-model paper, in --sweep too")
    variants = variants or {options.scheduling_policy: options}
    runs = []
    for seed in range(options.seed, options.seed + arguments.seeds):
        queries = arguments.queries(seed)
        for rate, timed in _timings(arguments, queries, cost).items():
            for name, variant in variants.items():
                result = _run(arguments, timed, replace(variant, seed=seed), cost)
                runs.append({"name": name, "rate": rate, "seed": seed, **result})

    unit, pace = "s" if cost else "tokens", "rate" if arguments.rate else "load"
    best = _recommend(runs)
    if arguments.json:
        print(json.dumps(runs[0] if len(runs) == 1 else {"runs": runs, "recommended": best}))
    else:
        _print(runs, unit, pace)
        if len(variants) > 1:
            print(f"Recommended: {best}, which has the lowest P99 over these runs.")
    if arguments.plot:
        title = f"Simulated, {len(queries)} requests, {arguments.cost_model} model"
        plot_percentiles(runs, arguments.plot, title, pace, unit)


def _check(arguments: Arguments) -> None:
    for name, least in {"load": 1e-9, "rate": 1e-12, "seeds": 1, "c_attn": 0, "start": 0}.items():
        require_at_least(arguments, name, least)
    if arguments.load and arguments.rate:
        raise StartupError("give --load or --rate, not both")
    unused = ["c_attn"]
    if arguments.cost_model == "paper":
        unused = ["step_costs", "kv_cache_tokens", "block_size", "eviction"]
        unused += ["enable_prefix_caching"]
    if not arguments.step_costs:
        unused += ["max_num_seqs", "max_num_batched_tokens", "output_tokens"]
    refuse_changed(arguments, unused, "with this --cost-model and --step-costs")


def _read_costs(path: Path | None) -> StepCost | None:
    if path is None:
        return None
    values = read_json_object(path.expanduser())
    try:
        return StepCost(**msgspec.convert(values, dict[str, float]))
    except (TypeError, ValueError, msgspec.ValidationError) as error:
        raise StartupError(f"{path}: not a file from `klpm bench steps` ({error})") from None


def _variant(options: SchedulerOptions, name: str) -> SchedulerOptions:
    policy, *extras = name.split("/")
    changes: dict[str, Any] = {"scheduling_policy": policy, "k": None}
    if policy.isdecimal() or policy in ("inf", "auto"):
        changes = {"scheduling_policy": "klpm", "k": int(policy) if policy.isdecimal() else policy}
    changes |= {"ties" if word in ("oldest", "random") else "eviction": word for word in extras}
    try:
        return replace(options, **changes)
    except StartupError as error:
        raise StartupError(f"--sweep {name}: {error}") from None


def _timings(
    arguments: Arguments, queries: list[Query], cost: StepCost | None
) -> dict[float, list[Query]]:
    if arguments.rate:
        return {rate: stretched(queries, 1 / rate) for rate in arguments.rate}
    if cost is None:
        work = sum(paper_cost(query.length, 0, arguments.c_attn) for query in queries)
    else:
        work = sum(cost(np.array([0]), np.array([query.length])) for query in queries)
    return {load: at_load(queries, load, work) for load in arguments.load or (1.0,)}


def _run(
    arguments: Arguments, queries: list[Query], options: SchedulerOptions, cost: StepCost | None
) -> Run:
    if arguments.cost_model == "paper":
        outcome = simulate_paper(queries, options, c_attn=arguments.c_attn, start=arguments.start)
    else:
        outcome = simulate(queries, options, cost, start=arguments.start)
    return {"ttft": distribution(outcome.ttft), "cached_fraction": outcome.cached_fraction}


def _recommend(runs: list[Run]) -> str:
    def score(own: list[Run]) -> float:
        return geometric_mean(
            fmean(values_of(seeds, "ttft.p99")) + 1e-12 for seeds in grouped(own, "rate").values()
        )

    return min(grouped(runs, "name").items(), key=lambda item: score(item[1]))[0][0]


def _print(runs: list[Run], unit: str, pace: str) -> None:
    rows = [
        (
            *(
                f"{rate:g}",
                name,
                *(middle(own, f"ttft.{p}") for p in ("mean", "p50", "p90", "p95")),
            ),
            *(spread(own, "ttft.p99"), middle(own, "ttft.max")),
            middle(own, "cached_fraction", "{:.1%}".format),
        )
        for (rate, name), own in grouped(runs, "rate", "name").items()
    ]
    header = pace, "variant", "mean", "P50", "P90", "P95", "P99", "max", "cached"
    print_table(f"Simulated time to first token, in {unit}", header, rows)
