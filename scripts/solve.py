"""`klpm solve`: whether any order meets a TTFT limit, in the paper's model."""

import json
from dataclasses import dataclass

from klpm.engine.analysis.solvers import Infeasible, solve, solve_percentile
from klpm.engine.analysis.workloads import at_load
from klpm.engine.errors import StartupError
from klpm.engine.scheduling.costs import paper_cost
from klpm.scripts.command import parse, refuse_ignored, require_at_least
from klpm.scripts.traffic import TrafficOptions


@dataclass(frozen=True, kw_only=True)
class Arguments(TrafficOptions):
    """Print as JSON an order that meets a TTFT limit, or a certificate that none exists."""

    ttft_limit: float
    """The longest time to first token allowed. An uncached token takes one unit of time."""
    late_share: float | None = None
    """Let this share of the requests be late, and use the paper's percentile algorithm."""
    load: float = 1
    """Stretch arrivals so that the work with no reuse is this multiple of capacity."""
    c_attn: float = 0
    """A token costs 1 + this times its prompt's length. The percentile algorithm needs 0."""
    seed: int = 0
    """Seeds the generated traffic."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "solve")
    require_at_least(arguments, load=1e-9, c_attn=0)
    if arguments.late_share is not None and arguments.c_attn:
        raise StartupError("--late-share needs --c-attn 0")
    refuse_ignored(arguments, ["output_tokens"], "on the time to first token here")
    refuse_ignored(arguments, ["sessions"], "here, where arrivals must be known in advance")
    if arguments.trace:
        refuse_ignored(arguments, ["seed"], "with --trace")
    queries = arguments.queries(arguments.seed)
    work = sum(paper_cost(query.length, 0, arguments.c_attn) for query in queries)
    queries = at_load(queries, arguments.load, work)
    try:
        if arguments.late_share is None:
            answer = solve(queries, arguments.ttft_limit, arguments.c_attn)
        else:
            answer = solve_percentile(queries, arguments.ttft_limit, arguments.late_share)
    except ValueError as error:
        raise StartupError(str(error)) from None
    if isinstance(answer, Infeasible):
        print(json.dumps({"schedule": None, "infeasible_earliest": answer.earliest}))
    else:
        print(json.dumps({"schedule": answer}))
