"""How long a cached request waits when it arrives during a cold prefill, and what that costs.

Run it against servers on the demo model. They take turns.
  wait:     (the cached request's TTFT - its time alone) / the long TTFT of the same run
  slowdown: (the long TTFT - the cached request's time alone) / the long TTFT alone - 1
"""

import argparse
import random
from collections import defaultdict
from statistics import median

from klpm.scripts.bench.client import Job, Target

LONG_TOKENS, PREFIX_TOKENS, OWN_TOKENS = 4000, 512, 8


def new_tokens(count):
    return random.choices(range(1000, 30_000), k=count)


def ttfts(target, *jobs):
    timings = target.run(jobs)
    for timing in timings:
        if timing.error:
            raise SystemExit(f"{target.name}: {timing.error}")
    return [timing.ttft for timing in timings]


def measure(target, offsets):
    """Yields the offset, the wait and the slowdown of each run."""
    prefix = new_tokens(PREFIX_TOKENS)

    def cold():
        return Job(0, new_tokens(LONG_TOKENS), max_tokens=1)

    def cached(arrival=0):
        return Job(arrival, prefix + new_tokens(OWN_TOKENS), max_tokens=1)

    ttfts(target, cached())  # A server's first request pays for warming up.
    (long_alone,) = ttfts(target, cold())
    ttfts(target, cached())
    (short_alone,) = ttfts(target, cached())
    print(f"{target.name}: alone, long {long_alone:.2f} s, cached {short_alone:.3f} s", flush=True)
    for offset in offsets:
        ttfts(target, cached())  # The long prompts may have pushed the prefix out.
        long, short = ttfts(target, cold(), cached(offset * long_alone))
        wait = (short - short_alone) / long
        slowdown = (long - short_alone) / long_alone - 1
        print(
            f"  at {offset:g}: cached {short:.3f} s ({short / long:.1%} of long), "
            f"long {long:.2f} s, wait {wait:.1%}, slowdown {slowdown:+.1%}",
            flush=True,
        )
        yield offset, wait, slowdown


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("urls", nargs="+")
    parser.add_argument(
        "--offsets",
        type=float,
        nargs="+",
        default=[0.02, 0.5, 0.85],
        help="when the cached request arrives, as shares of the prefill's time",
    )
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    targets = [Target(url, url, model=None, api_key=None, timeout=600) for url in arguments.urls]
    results = defaultdict(list)
    for _ in range(arguments.rounds):
        for target in targets:
            for offset, wait, slowdown in measure(target, arguments.offsets):
                results[target.name, offset].append((wait, slowdown))
    print("Medians:")
    for (name, offset), runs in results.items():
        wait, slowdown = map(median, zip(*runs, strict=True))
        print(f"{name} at {offset:g}: wait {wait:.1%}, slowdown {slowdown:+.1%}")


if __name__ == "__main__":
    main()
