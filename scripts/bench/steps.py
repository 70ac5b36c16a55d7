"""`klpm bench steps`: times a real engine's steps and fits the simulator's costs to them."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import tyro

from klpm.engine.analysis.costs import features, fit_step_cost
from klpm.engine.engine import Engine
from klpm.engine.frontend.intake import Intake
from klpm.engine.loading.source import resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.runner.runner import Runner
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.scripts.command import parse, part_of, refuse_changed, require_at_least
from klpm.scripts.output import write_json


@dataclass(frozen=True, kw_only=True)
class Arguments(EngineOptions):
    """Fit step costs for `klpm simulate --step-costs`. Give the flags that you serve with."""

    model: Annotated[tyro.conf.Positional[str | None], tyro.conf.arg(metavar="[MODEL]")] = None
    output: Path
    prompt_tokens: int = 2048
    """The longest prompt to time."""
    rounds: int = 2

    def __post_init__(self) -> None:
        """Leaves the checks to `part_of`."""


def _watch_plans(runner: Runner) -> list[StepPlan]:
    plans, run = [], runner.run

    def note_and_run(plan: StepPlan) -> object:
        plans.append(plan)
        return run(plan)

    vars(runner).update(run=note_and_run)
    return plans


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench steps")
    require_at_least(arguments, "prompt_tokens", 16)
    require_at_least(arguments, "rounds", 1)
    refuse_changed(arguments, ["chat_template"], "on the time of a step")
    options = part_of(arguments, EngineOptions)
    source = resolve_model(arguments.model, weights=options.has_real_weights)
    engine = Engine(source.path, options, None)
    engine.overlaps = False  # So that a call's time belongs to one step.
    plans = _watch_plans(engine.runner)
    intake, rng = Intake(engine.info, ()), np.random.default_rng(0)
    longest, measured = arguments.prompt_tokens, []
    bursts = [(1, longest), (2, longest // 3), (1, longest // 8), (8, longest // 16), (24, 4)]
    try:
        for count, length in [(1, 16), *bursts * arguments.rounds]:
            for _ in range(count):
                prompt = rng.integers(engine.info.vocab_size, size=length).tolist()
                engine.add(*intake.accept(prompt, SamplingParams(temperature=0, max_tokens=3)))
            while engine.has_work:
                start = time.perf_counter()
                engine.step()
                seconds, plan = time.perf_counter() - start, plans.pop()
                measured.append((features(plan.starts, plan.counts), seconds))
    finally:
        engine.close()
    measured = measured[3:]  # The first request warms up.
    cost = fit_step_cost(measured)
    write_json(arguments.output, asdict(cost))
    error = np.median([abs(cost.of(counted) / seconds - 1) for counted, seconds in measured])
    print(f"Fitted {len(measured)} steps, with a median error of {error:.1%}: {asdict(cost)}")
