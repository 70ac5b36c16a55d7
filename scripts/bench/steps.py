"""`klpm bench steps`: times a real engine's steps and fits the simulator's costs to them."""

import time
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from klpm.engine.engine import Engine
from klpm.engine.errors import StartupError
from klpm.engine.frontend.intake import Intake
from klpm.engine.loading.sources.source import resolve_for_engine
from klpm.engine.options import EngineOptions
from klpm.engine.runner.runner import Runner
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.scheduling.costs import features, fit_step_cost
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.scripts.command import ModelArgument, parse, part_of, refuse_ignored, require_at_least
from klpm.scripts.output import write_json

_OUTPUT_TOKENS = 3


@dataclass(frozen=True, kw_only=True)
class Arguments(EngineOptions):
    """Fit step costs for `klpm simulate --step-costs`. Give the flags that you serve with.

    Steps are always timed without speculation.
    """

    model: ModelArgument = None
    """A Hugging Face folder, a .gguf file or a hub id. Default: a small demo model."""
    output: Path
    """Write the costs to this JSON file."""
    prompt_tokens: int = 2048
    """The longest prompt to time."""
    rounds: int = 2
    """Time each burst of requests this many times."""

    def __post_init__(self) -> None:
        """Skips the base class's checks, which `part_of` runs later."""


def _watch_plans(runner: Runner) -> list[StepPlan]:
    """Returns a list to which each plan is appended as the runner gets it."""
    plans, run = [], runner.hidden_states

    def note_and_run(plan: StepPlan) -> object:
        plans.append(plan)
        return run(plan)

    vars(runner).update(hidden_states=note_and_run)
    return plans


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench steps")
    require_at_least(arguments, prompt_tokens=16, rounds=1)
    text_and_sampling = ["chat_template", "tokenizer", "generation_config"]
    tiers = ["kv_disk_cache", "kv_disk_cache_gib", "kv_offloading_size"]
    refuse_ignored(arguments, [*text_and_sampling, *tiers], "on the time of a step")
    # The simulator has no drafts. The flag's default is auto, so only argv shows if it was given.
    if "--speculation=auto" in argv or ("--speculation", "auto") in pairwise(argv):
        raise StartupError("--speculation auto has no effect, as steps are timed without drafts")
    options = replace(part_of(arguments, EngineOptions), speculation="off")
    source = resolve_for_engine(arguments.model, options)
    engine = Engine(source.path, options, None)
    engine.overlaps = False  # So that a call's time belongs to one step.
    plans = _watch_plans(engine.runner)
    intake, rng = Intake(engine.info, ()), np.random.default_rng(0)
    longest, measured = arguments.prompt_tokens, []
    # Each burst is a count of requests and their length.
    warmup = (1, 16)
    bursts = [(1, longest), (2, longest // 3), (1, longest // 8), (8, longest // 16), (24, 4)]
    try:
        for count, length in [warmup] + bursts * arguments.rounds:
            for _ in range(count):
                prompt = rng.integers(engine.info.vocab_size, size=length).tolist()
                engine.add(
                    *intake.accept(prompt, SamplingParams(temperature=0, max_tokens=_OUTPUT_TOKENS))
                )
            while engine.has_work:
                start = time.perf_counter()
                engine.step()
                seconds, plan = time.perf_counter() - start, plans.pop()
                measured.append((features(plan.starts, plan.counts), seconds))
    finally:
        engine.close()
    measured = measured[_OUTPUT_TOKENS:]  # The warm-up takes a step for each token.
    cost = fit_step_cost(measured)
    write_json(arguments.output, asdict(cost))
    error = np.median([abs(cost.of(counted) / seconds - 1) for counted, seconds in measured])
    print(f"Fitted {len(measured)} steps, with a median error of {error:.1%}: {asdict(cost)}")
