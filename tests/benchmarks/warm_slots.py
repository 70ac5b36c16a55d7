"""The `shared` workload of `klpm bench serve`, with llama.cpp and ik_llama.cpp at their best.

Their slots share no prefix, so each would compute the prefix again. This copies the prefix into
every slot before the clock starts. Start llama-server with `--slot-save-path FOLDER`.
"""

import argparse
import json
import secrets
import urllib.request
from functools import partial
from pathlib import Path

from klpm.engine.analysis.workloads import Query
from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.workloads import corpus_prompt, fixed_workloads, token_prompt


def post(url, body):
    request = urllib.request.Request(url, json.dumps(body).encode())
    with urllib.request.urlopen(request) as response:
        return json.load(response)


def fill_slots(url, prompt):
    with urllib.request.urlopen(f"{url}/props") as response:
        slots = json.load(response)["total_slots"]
    post(f"{url}/completion", {"prompt": prompt, "n_predict": 1, "id_slot": 0})
    post(f"{url}/slots/0?action=save", {"filename": "prefix"})
    for slot in range(1, slots):
        post(f"{url}/slots/{slot}?action=restore", {"filename": "prefix"})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("klpm_url")
    parser.add_argument("llama_cpp_urls", nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--corpus", type=Path, help="real text, in place of random token ids")
    arguments = parser.parse_args()
    (workload,) = fixed_workloads("shared", seed=0, prompt_tokens=(), streams=(), cached_tokens=0)
    write = partial(token_prompt, token_ids=range(1000, 30_000))
    if arguments.corpus:
        write = partial(corpus_prompt, words=arguments.corpus.read_text().split())
    prefix = write(Query(0, workload.warmup[0].segments[:1]), secrets.randbits(63))
    urls = [arguments.klpm_url, *arguments.llama_cpp_urls]
    targets = [Target(url, url, model=None, api_key=None, timeout=180) for url in urls]
    targets[0].run([Job(0, prefix, max_tokens=1)])
    for url in arguments.llama_cpp_urls:
        fill_slots(url, prefix)
    for _ in range(arguments.rounds):
        salt = secrets.randbits(63)
        jobs = [
            Job(0, prefix + write(Query(0, query.segments[1:]), salt), query.output_tokens)
            for query in workload.queries
        ]
        for target in targets:
            timings = target.run(jobs)
            speed = sum(t.output_tokens for t in timings) / max(t.end for t in timings)
            cached = sum(t.cached_tokens for t in timings) / sum(t.prompt_tokens for t in timings)
            errors = {t.error for t in timings if t.error}
            print(f"{target.name}: {speed:.1f} output tokens/s, {cached:.1%} cached", *errors)


if __name__ == "__main__":
    main()
