"""What the disk tier saves on a stored prefix, and what it costs when nothing is reused.

    PYTHONPATH=tests python tests/benchmarks/tiers.py FOLDER [MODEL]

FOLDER is on the disk to measure. A temporary cache is made inside it.
"""

import argparse
import os
import random
import tempfile
import time
from pathlib import Path
from statistics import median, quantiles

from klpm.engine.tiers.disk.folder import stored_files
from klpm.scripts.bench.client import Job, Target
from support.server import running_server

PREFIX_TOKENS, OWN_TOKENS = 4000, 8
POOL = ("--kv-cache-tokens", 4096, "--max-model-len", 4096)
"""It holds one prefix, so each evicts the other."""


def new_tokens(count):
    return random.choices(range(1000, 30_000), k=count)


def run(server, *prompts):
    target = Target(server.url, server.url, model=None, api_key=None, timeout=600)
    timings = target.run([Job(0, prompt, max_tokens=1) for prompt in prompts])
    assert not any(timing.error for timing in timings)
    return max(timing.ttft for timing in timings)


def leave_page_cache(folder):
    time.sleep(0.5)  # For the writes behind the last request.
    os.sync()
    for file in stored_files(folder):
        with file.path.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_speed(folder):
    """In bytes per second, for plain reads of the cache's files."""
    leave_page_cache(folder)
    files = stored_files(folder)
    buffer = bytearray(b"." * max(file.size for file in files))
    began = time.perf_counter()
    for file in files:
        with file.path.open("rb", buffering=0) as opened:
            opened.readinto(buffer)
    return sum(file.size for file in files) / (time.perf_counter() - began)


def time_loads(folder, model):
    prefixes = [new_tokens(PREFIX_TOKENS), new_tokens(PREFIX_TOKENS)]
    flags = (*model, *POOL, "--kv-disk-cache", folder)

    def load(server, prefix):
        leave_page_cache(folder)
        return run(server, prefix + new_tokens(OWN_TOKENS))

    with running_server(*flags) as server:
        cold = median(run(server, prefix + new_tokens(OWN_TOKENS)) for prefix in prefixes)
        evicted = median(load(server, prefix) for prefix in prefixes * 3)
        pooled = run(server, prefixes[-1] + new_tokens(OWN_TOKENS))
    with running_server(*flags) as server:
        restarted = load(server, prefixes[0])
    size = sum(file.size for file in stored_files(folder)) / len(prefixes)
    speed = median(read_speed(folder) for _ in range(3))
    print(f"Cold {cold:.2f} s, from the pool {pooled:.3f} s. A prefix takes {size / 1e6:.0f} MB.")
    print(f"The disk reads {speed / 1e6:.0f} MB/s.")
    for name, seconds in (("Evicted", evicted), ("First request after a restart", restarted)):
        share = size / (seconds - pooled) / speed
        print(
            f"{name}: {seconds:.3f} s, {cold / seconds:.0f} times sooner. "
            f"Its time over a hit in the pool makes {share:.0%} of the disk's speed.",
            flush=True,
        )


def time_overhead(folder, model, rounds):
    with (
        running_server(*model, *POOL) as plain,
        running_server(*model, *POOL, "--kv-disk-cache", folder) as tiered,
    ):
        ratios = []
        for turn in range(rounds + 1):
            seconds = {}
            for server in (plain, tiered) if turn % 2 else (tiered, plain):
                seconds[server.url] = run(server, *(new_tokens(512) for _ in range(3)))
                time.sleep(0.1)  # For the writes behind the last request.
            ratios.append(seconds[plain.url] / seconds[tiered.url])
    del ratios[0]  # It pays for warming up.
    low, middle, high = quantiles(ratios)
    print(
        f"Throughput with no reuse, with the tier over without: median {middle:.3f}, "
        f"quartiles {low:.3f} and {high:.3f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("model", nargs="*")
    parser.add_argument("--overhead-rounds", type=int, default=24)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        time_loads(Path(name), arguments.model)
        if arguments.overhead_rounds:
            time_overhead(Path(name), arguments.model, arguments.overhead_rounds)


if __name__ == "__main__":
    main()
