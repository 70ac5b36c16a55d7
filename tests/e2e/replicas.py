"""Replicas with the tools of others: vllm-router, Dynamo's indexer of KV events, and Ray Data.

    pip install vllm-router ai-dynamo-runtime 'ray[data]'
    PYTHONPATH=tests python tests/e2e/replicas.py [router] [indexer] [ray]

All runs in a network namespace with only loopback, on the demo model.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from support.demo import fetch_demo_gguf
from support.loopback import isolate
from support.server import Server, running_server, wait_until

CHATS, TURNS, CLIENTS = 12, 4, 4
FLAGS = "--kv-cache-tokens", 16384, "--served-model-name", "m"
PAGE = 16
RECOMMENDED = "cache_aware --cache-threshold 0.5"
BY_EVENTS = (
    "kv_aware --kv-event-model m"
    " --kv-event-source http://127.0.0.1:8001=tcp://127.0.0.1:5557"
    " --kv-event-source http://127.0.0.1:8002=tcp://127.0.0.1:5558"
)


@contextmanager
def running_module(module, port, flags, probe):
    command = [sys.executable, "-m", module, "--port", str(port), *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        server = Server(f"http://127.0.0.1:{port}", process, [])

        def answers():
            with suppress(OSError):
                return server.post(*probe)

        try:
            wait_until(answers, 90)
            yield server
        finally:
            process.kill()


def publishing(port):
    config = {"enable_kv_cache_events": True, "endpoint": f"tcp://*:{port}"}
    return "--kv-events-config", json.dumps(config)


def routing(policy, replicas):
    flags = ["--policy", *policy.split(), "--host", "127.0.0.1", "--prometheus-host", "127.0.0.1"]
    flags += ["--cb-failure-threshold", "2", "--worker-urls", *(each.url for each in replicas)]
    probe = "/v1/completions", {"model": "m", "prompt": "a", "max_tokens": 1}
    return running_module("vllm_router.launch_router", 8000, flags, probe)


def cached_tokens(server, halfway=lambda: None):
    """Of conversations that share a system prompt. Any failure raises."""
    rng = random.Random(0)

    def words(count):
        return " ".join(rng.choices(["time", "year", "people", "way", "day", "world"], k=count))

    system = {"role": "system", "content": words(60)}
    chats = [[system] for _ in range(CHATS)]

    def take_turn(chat):
        body = {"model": "m", "messages": chat, "max_tokens": 8, "temperature": 0}
        reply = server.post("/v1/chat/completions", body)
        chat.append({"role": "assistant", "content": reply["choices"][0]["message"]["content"]})
        return reply["usage"]["prompt_tokens_details"]["cached_tokens"]

    cached = 0
    with ThreadPoolExecutor(CLIENTS) as clients:
        for turn in range(TURNS):
            for chat in chats:
                chat.append({"role": "user", "content": words(100)})
            results = clients.map(take_turn, rng.sample(chats, CHATS))
            if turn == TURNS // 2:
                halfway()
            cached += sum(results)
    return cached


def router(model):
    with (
        running_server(model, *FLAGS, *publishing(5557), port=8001) as first,
        running_server(model, *FLAGS, *publishing(5558), port=8002) as second,
    ):
        replicas, alone = (first, second), cached_tokens(first)
        for policy in ("round_robin", "cache_aware", BY_EVENTS, RECOMMENDED):
            for replica in replicas:
                replica.post("/reset_prefix_cache", {})
            with routing(policy, replicas) as front:
                share = cached_tokens(front) / alone
                pages = [
                    each.health()["total_pages"] - each.health()["free_pages"] for each in replicas
                ]
                print(f"{policy}: {share:.0%} of one server's hits, with {pages} pages by replica")
        assert share >= 0.9 and min(pages) > max(pages) / 4
        with routing(RECOMMENDED, replicas) as front:
            body = {"model": "m", "query": "Paris", "documents": ["France", "Japan"]}
            assert len(front.post("/v2/rerank", body)["results"]) == 2
            cached_tokens(front, halfway=first.process.kill)
            print("Reranking works, and no request failed when a replica was killed")


def indexer(model):
    flags = ["--block-size", str(PAGE), "--workers", "1=tcp://127.0.0.1:5557", "--model-name", "m"]
    rng, prompts = random.Random(0), [[]]
    with (
        running_server(model, "--kv-cache-tokens", 1024, *publishing(5557)) as server,
        running_module("dynamo.indexer", 8090, flags, ("/query", query([1] * PAGE))) as index,
    ):
        time.sleep(1)  # A subscription takes a moment.
        for turn in range(120):
            if turn % 40 == 39:
                server.post("/reset_prefix_cache", {})
            earlier = rng.choice(prompts[-12:])[: rng.randrange(200)]
            prompt = rng.choice(prompts[-12:]) if turn % 2 else []
            prompts.append(
                prompt or earlier + rng.choices(range(1000, 9000), k=rng.randint(17, 150))
            )
            time.sleep(0.05)
            scores = index.post("/query", query(prompts[-1][:-1]))["scores"]
            believed = scores.get("1", {}).get("0", 0)
            reply = server.post("/v1/completions", {"prompt": prompts[-1], "max_tokens": 1})
            cached = reply["usage"]["prompt_tokens_details"]["cached_tokens"]
            assert believed == cached // PAGE * PAGE, f"turn {turn}: {believed} is not {cached}"
        print(f"The indexer knew the cached pages of all {turn + 1} prompts beforehand")


def query(token_ids):
    return {"model_name": "m", "token_ids": token_ids}


def ray(model):
    example = Path(__file__).parents[2] / "examples/ray_batch.py"
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"RAY_TMPDIR": folder}
        subprocess.run([sys.executable, example, model], env=environment, check=True, timeout=600)


if __name__ == "__main__":
    demo = fetch_demo_gguf()
    isolate()
    checks = {check.__name__: check for check in (router, indexer, ray)}
    for name in sys.argv[1:] or checks:
        checks[name](demo)
