"""`klpm simulate`: replays traffic through the real queue and cache, with no model."""

import json
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any, Literal

import msgspec
import numpy as np

from klpm.engine.analysis.simulator import Hybrid, Tier, simulate, simulate_paper
from klpm.engine.analysis.workloads import Query, at_load, stretched
from klpm.engine.errors import StartupError
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.costs import StepCost, paper_cost
from klpm.engine.user_files import read_json_object
from klpm.scripts.command import parse, part_of, refuse_ignored, require_at_least
from klpm.scripts.output import new_figure, print_records
from klpm.scripts.report import (
    Run,
    distribution,
    grouped,
    median_text,
    plot_percentiles,
    spread_text,
    values_of,
)
from klpm.scripts.traffic import TrafficOptions


@dataclass(frozen=True, kw_only=True)
class Arguments(SchedulerOptions, TrafficOptions):
    """Replay traffic through the real queue and cache, with no model.

    Example:
      klpm simulate --load 1.3 --kv-cache-tokens 600000 --sweep fcfs lpm 2 auto
    """

    load: tuple[float, ...] = ()
    """Stretch arrivals so that the work with no reuse is this multiple of capacity. Default: 1."""
    rate: tuple[float, ...] = ()
    """Instead of --load: requests per unit of time, or for a trace a factor on its speed."""
    sweep: tuple[str, ...] = ()
    """Variants to compare, such as `1 2 inf inf/random hrrn auto/queue`. Each is a --k or a
    --scheduling-policy. After a slash it may name its own --eviction or --ties."""
    cache_sizes: tuple[int, ...] = ()
    """Compare these values of --kv-cache-tokens."""
    seeds: int = 1
    """Repeat each run with this many seeds, from --seed on."""
    cost_model: Literal["cache", "paper"] = "cache"
    """cache holds --kv-cache-tokens, or else 1,000,000. paper keeps only the last prompt."""
    c_attn: float = 0
    """With --cost-model paper, a token costs 1 + this times its prompt's length."""
    tier_tokens: int | None = None
    """Add a tier of this size below the pool, such as a disk cache."""
    tier_cost: float = 0.05
    """The time to load a token from the tier, over the time to compute it."""
    state_tokens: int | None = None
    """Simulate a hybrid model whose state is as large as the KV of this many tokens."""
    states: int | None = None
    """How many states it has, beside --kv-cache-tokens. Default: up to a quarter of that much."""
    start: float = 0
    """Serve nothing before this time."""
    step_costs: Path | None = None
    """From `klpm bench steps`. Runs the batch scheduler, with times in seconds and not tokens."""
    json: bool = False
    """Print JSON and not a table."""
    plot: Path | None = None
    """Draw the percentiles against the load in this image file, or with --cache-sizes, the P99
    and the cached share against the size."""

    def __post_init__(self) -> None:
        """Leaves the checks to `part_of`."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "simulate")
    _check(arguments)
    variants = _variants(arguments)
    cost = _read_costs(arguments.step_costs)
    runs = []
    for seed in range(arguments.seed, arguments.seed + arguments.seeds):
        queries = arguments.queries(seed)
        for rate, timed in _paced(arguments, queries, cost).items():
            for size, (name, variant) in product(arguments.cache_sizes or [None], variants.items()):
                options = replace(
                    variant, seed=seed, kv_cache_tokens=size or variant.kv_cache_tokens
                )
                run = {"name": name, "rate": rate, "seed": seed}
                run |= {"kv_cache_tokens": size} if size else {}
                runs.append(run | _run(arguments, timed, options, cost))

    unit = "s" if cost else "tokens"
    pace = "rate" if arguments.rate else "load"
    best = _recommend(runs)
    if arguments.json:
        print(json.dumps(runs[0] if len(runs) == 1 else {"runs": runs, "recommended": best}))
    else:
        _print(runs, unit, pace)
        if len(variants) > 1:
            print(f"Recommended: {best}, which has the lowest P99 over these runs.")
    if arguments.plot:
        title = f"Simulated, {len(queries)} requests, {arguments.cost_model} model"
        plot = _plot_sizes if arguments.cache_sizes else plot_percentiles
        plot(runs, arguments.plot, title, pace, unit)


def _check(arguments: Arguments) -> None:
    require_at_least(arguments, load=1e-9, rate=1e-12, seeds=1, c_attn=0, start=0)
    require_at_least(arguments, tier_tokens=arguments.block_size, tier_cost=0)
    if arguments.tier_tokens is None:
        refuse_ignored(arguments, ["tier_cost"], "without --tier-tokens")
    require_at_least(arguments, state_tokens=1, states=1)
    if arguments.state_tokens is None:
        refuse_ignored(arguments, ["states"], "without --state-tokens")
    require_at_least(arguments, cache_sizes=arguments.block_size)
    if arguments.cache_sizes:
        refuse_ignored(arguments, ["kv_cache_tokens"], "with --cache-sizes")
    if arguments.load and arguments.rate:
        raise StartupError("give --load or --rate, not both")
    if arguments.cost_model == "paper":
        cache_flags = ["kv_cache_tokens", "block_size", "eviction", "enable_prefix_caching"]
        refuse_ignored(
            arguments,
            ["step_costs", "tier_tokens", "state_tokens", "cache_sizes", *cache_flags],
            "with --cost-model paper",
        )
    else:
        refuse_ignored(arguments, ["c_attn"], "without --cost-model paper")
    if not arguments.step_costs:
        batch_flags = ["max_num_seqs", "max_num_batched_tokens", "output_tokens"]
        refuse_ignored(arguments, batch_flags, "without --step-costs")
    if not arguments.enable_prefix_caching:
        refuse_ignored(arguments, ["eviction", "tier_tokens"], "with --no-enable-prefix-caching")


def _variants(arguments: Arguments) -> dict[str, SchedulerOptions]:
    """The options to compare, by the name that the results show."""
    variants: dict[str, SchedulerOptions]
    if arguments.sweep:
        variants = _sweep(arguments)
    else:
        variants = {arguments.scheduling_policy: part_of(arguments, SchedulerOptions)}
    if arguments.trace and all(variant.ties != "random" for variant in variants.values()):
        refuse_ignored(arguments, ["seed", "seeds"], "with --trace, unless ties are random")
    return variants


def _sweep(arguments: Arguments) -> dict[str, SchedulerOptions]:
    has_eviction = arguments.cost_model == "cache" and arguments.enable_prefix_caching
    variants = {}
    always_replaced = {"scheduling_policy", "k", "ties", "eviction"}
    for name in arguments.sweep:
        try:
            changes = _parse_variant(name)
            variants[name] = part_of(replace(arguments, **changes), SchedulerOptions)
            if "eviction" in changes and not has_eviction:
                raise StartupError(
                    "an eviction rule has no effect with --cost-model paper or "
                    "--no-enable-prefix-caching"
                )
        except StartupError as error:
            raise StartupError(f"--sweep {name}: {error}") from None
        always_replaced.intersection_update(changes)
    refuse_ignored(arguments, sorted(always_replaced), "when each variant of --sweep sets its own")
    return variants


def _parse_variant(name: str) -> dict[str, Any]:
    """The options that a name such as `2/lru/random` sets."""
    policy, *rules = name.split("/")
    changes: dict[str, Any]
    if policy.isdecimal():
        changes = {"scheduling_policy": "klpm", "k": int(policy)}
    elif policy in ("inf", "auto"):
        changes = {"scheduling_policy": "klpm", "k": policy}
    else:
        changes = {"scheduling_policy": policy, "k": None}
    for rule in rules:
        option = "ties" if rule in ("oldest", "random") else "eviction"
        if option in changes:
            raise StartupError(f"give one rule for --{option}, not {changes[option]} and {rule}")
        changes[option] = rule
    return changes


def _read_costs(path: Path | None) -> StepCost | None:
    if path is None:
        return None
    values = read_json_object(path.expanduser())
    try:
        return StepCost(**msgspec.convert(values, dict[str, float]))
    except (TypeError, ValueError, msgspec.ValidationError) as error:
        raise StartupError(f"{path}: not a file from `klpm bench steps` ({error})") from None


def _paced(
    arguments: Arguments, queries: list[Query], cost: StepCost | None
) -> dict[float, list[Query]]:
    """The queries with their arrival times, for each --rate or --load."""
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
        result = simulate_paper(queries, options, c_attn=arguments.c_attn, start=arguments.start)
    else:
        tier = hybrid = None
        if arguments.state_tokens:
            hybrid = Hybrid(state_tokens=arguments.state_tokens, states=arguments.states)
        if arguments.tier_tokens:
            tier = Tier(tokens=arguments.tier_tokens, cost=arguments.tier_cost)
        result = simulate(queries, options, cost, start=arguments.start, tier=tier, hybrid=hybrid)
    return {"ttft": distribution(result.ttft), "cached_fraction": result.cached_fraction}


def _recommend(runs: list[Run]) -> str:
    """The variant with the lowest P99: the mean over seeds, then the geometric mean over rates."""
    scores = {}
    for (name,), own in grouped(runs, "name").items():
        tails = [fmean(values_of(seeds, "ttft.p99")) for seeds in grouped(own, "rate").values()]
        scores[name] = geometric_mean(tail + 1e-12 for tail in tails)  # It cannot take a zero.
    return min(scores, key=lambda name: scores[name])


def _print(runs: list[Run], unit: str, pace: str) -> None:
    sized = [{"kv_cache_tokens": None} | run for run in runs]
    rows = [
        {
            pace: f"{rate:g}",
            **({"cache": f"{size:,}"} if size else {}),
            "variant": name,
            "mean": median_text(own, "ttft.mean"),
            "P50": median_text(own, "ttft.p50"),
            "P90": median_text(own, "ttft.p90"),
            "P95": median_text(own, "ttft.p95"),
            "P99": spread_text(own, "ttft.p99"),
            "max": median_text(own, "ttft.max"),
            "cached": median_text(own, "cached_fraction", "{:.1%}".format),
        }
        for (rate, size, name), own in grouped(sized, "rate", "kv_cache_tokens", "name").items()
    ]
    print_records(f"Simulated time to first token, in {unit}", rows)


def _plot_sizes(runs: list[Run], path: Path, title: str, pace: str, unit: str) -> None:
    figures = {"cached_fraction": "Cached share", "ttft.p99": f"P99 TTFT ({unit})"}
    with new_figure(path, title, columns=len(figures)) as panels:
        for panel, (figure, label) in zip(panels, figures.items(), strict=True):
            for (name, rate), own in grouped(runs, "name", "rate").items():
                by_size = sorted(grouped(own, "kv_cache_tokens").items())
                sizes = [size for (size,), _ in by_size]
                values = [fmean(values_of(seeds, figure)) for _, seeds in by_size]
                panel.plot(sizes, values, marker="o", label=f"{name}, {pace} {rate:g}")
            panel.set(title=label, xlabel="Cache (tokens)", xscale="log", ylim=(0, None))
