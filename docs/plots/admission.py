"""Draws admission.png, the README's picture of k-LPM. The orders come from the real scheduler."""

from pathlib import Path

import matplotlib.pyplot as plt

from klpm.engine.analysis.simulator import simulate_paper
from klpm.engine.analysis.workloads import from_sequences
from klpm.engine.options import SchedulerOptions

QUEUE = ["A1", "B1", "A2", "B2", "A3", "B3", "A4", "A5", "A6"]
PREFIX_TOKENS, OWN_TOKENS = 2, 1
DARK, LIGHT = {"A": "#1f62a8", "B": "#c2560c"}, {"A": "#cfe2f6", "B": "#fbdcc4"}
POLICIES = {
    1: "First come, first served (k = 1) is fair, but computes a prefix 7 times.",
    "inf": "Longest prefix match (k = ∞) computes 2, but B1 waits as long as any A is queued.",
    3: "k-LPM with k = 3 computes 3, and every third turn goes to the oldest request.",
}


def main() -> None:
    prompts = [[name[0]] * PREFIX_TOKENS + [name] * OWN_TOKENS for name in QUEUE]
    queries = from_sequences([(0, prompt) for prompt in prompts])
    figure, axes = plt.subplots(figsize=(9, 3.9), layout="constrained")

    def box(row: int, start: float, width: float, label: str, fill: str, ink: str) -> None:
        axes.barh(-row, width, 0.42, start, color=fill, edgecolor="white")
        axes.text(start + width / 2, -row, label, color=ink, ha="center", va="center")

    axes.text(0, 0.32, "Nine requests wait, oldest first. Each starts with prefix A or prefix B.")
    for place, name in enumerate(QUEUE):
        box(0, place, 1, name, DARK[name[0]], "white")

    for row, (k, caption) in enumerate(POLICIES.items(), start=1):
        axes.text(0, 0.32 - row, caption)
        finish_times = simulate_paper(queries, SchedulerOptions(k=k)).ttft
        now = 0.0
        for finish, name in sorted(zip(finish_times, QUEUE, strict=True)):
            if finish - now > OWN_TOKENS:
                box(row, now, PREFIX_TOKENS, f"prefix {name[0]}", LIGHT[name[0]], "black")
            box(row, finish - OWN_TOKENS, OWN_TOKENS, name, DARK[name[0]], "white")
            now = finish

    axes.annotate("", (23, -3.45), (0, -3.45), arrowprops={"arrowstyle": "->"})
    axes.text(11.5, -3.72, "time, with room in the cache for one prefix", ha="center")
    axes.set(xlim=(-0.2, 23.2), ylim=(-3.8, 0.6))
    axes.set_axis_off()
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
