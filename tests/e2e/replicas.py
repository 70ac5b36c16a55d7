"""Two replicas behind vllm-router: the hit rate of two policies, and the loss of one replica.

Run as `PYTHONPATH=tests python tests/e2e/replicas.py PYTHON_WITH_THE_ROUTER`.
"""

import random
import re
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from support.server import Server, running_server, wait_until

USERS, REQUESTS_EACH = 12, 4


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def answers(server):
    with suppress(urllib.error.URLError):
        return server.post("/v1/completions", {"model": "m", "prompt": "a", "max_tokens": 1})


@contextmanager
def routing(policy, replicas):
    port = free_port()
    command = [sys.argv[1], "-m", "vllm_router.launch_router", "--policy", policy]
    command += ["--host", "127.0.0.1", "--port", port, "--log-level", "error"]
    command += ["--prometheus-host", "127.0.0.1", "--prometheus-port", free_port()]
    command += ["--cb-failure-threshold", "2", "--worker-urls", *(r.url for r in replicas)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: answers(Server(f"http://127.0.0.1:{port}", process, [])), 90)
            yield Server(f"http://127.0.0.1:{port}", process, [])
        finally:
            process.kill()


def served(replica):
    with urllib.request.urlopen(f"{replica.url}/metrics") as response:
        return float(re.search(rb"e2e_request_latency_seconds_count\S* (\S+)", response.read())[1])


def hit_rate(router, is_chat, seed):
    def usage(text):
        body = {"messages": [{"role": "user", "content": text}]} if is_chat else {"prompt": text}
        path = "/v1/chat/completions" if is_chat else "/v1/completions"
        return router.post(path, body | {"model": "m", "max_tokens": 1})["usage"]

    rng = random.Random(seed)
    contexts = [" ".join(map(str, rng.choices(range(100), k=40))) for _ in range(USERS)]
    shuffled = rng.sample(contexts * REQUESTS_EACH, USERS * REQUESTS_EACH)
    # With one client the router sees no load, and sends everything to one replica.
    with ThreadPoolExecutor(4) as clients:
        usages = list(clients.map(usage, [f"{text} Item {rng.random():.6f}?" for text in shuffled]))
    cached = sum(one["prompt_tokens_details"]["cached_tokens"] for one in usages)
    return f"{cached / sum(one['prompt_tokens'] for one in usages):.0%}"


if __name__ == "__main__":
    flags = "--kv-cache-tokens", 8192, "--served-model-name", "m"
    with running_server(*flags) as first, running_server(*flags) as second:
        for policy in ("round_robin", "cache_aware"):
            for replica in (first, second):
                replica.post("/reset_prefix_cache", {})
            with routing(policy, [first, second]) as router:
                for seed, kind in enumerate(["completions", "chat"]):
                    before = [served(first), served(second)]
                    rate = hit_rate(router, kind == "chat", seed)
                    shares = [served(first) - before[0], served(second) - before[1]]
                    print(f"{policy}, {kind}: {rate} hits, requests by replica {shares}")
                if policy == "cache_aware":
                    max(first, second, key=served).process.kill()
                    hit_rate(router, False, 0)
                    print("With the busier replica killed, all requests succeeded")
