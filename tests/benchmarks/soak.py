"""Sends a small model mixed traffic: good, bad and abandoned requests, in a pool that preempts.

Run as `PYTHONPATH=tests python tests/benchmarks/soak.py [REQUESTS]`. The tests run a short form.
"""

import asyncio
import json
import random
import sys
import tempfile
from collections import Counter

import aiohttp
import psutil

from klpm.engine import LLM
from support.models import save_tiny_llama
from support.oracle import greedy
from support.server import running_server, wait_until

FLAGS = ("--dtype", "float32", "--kv-cache-tokens", 768, "--max-num-batched-tokens", 96)
SCHEMA = {"type": "json_schema", "json_schema": {"schema": {"enum": ["a", "bc", 3]}}}
EXTRAS = (
    {"n": 3, "top_p": 0.8},
    {"echo": True, "logprobs": 2},
    {"presence_penalty": 1, "logit_bias": {"7": 3}, "min_tokens": 1},
    {"stop": ["e", "th"], "cache_salt": "other"},
    {"response_format": SCHEMA},
)
KIND_WEIGHTS = {"greedy": 4, "extras": 4, "chat": 2, "score": 1, "bad": 2, "leave": 4}
BAD = ({"prompt": [-1]}, {"prompt": [5] * 600}, {"temperature": -1}, {"n": 0}, {"nothing": 1})


def make_request(rng):
    shared_prefix = [rng.randrange(4, 12)] * rng.choice([0, 16, 70])
    prompt = shared_prefix + rng.choices(range(4, 300), k=rng.randint(1, 30))
    body = {"prompt": prompt, "max_tokens": rng.choice([1, 2, 4, 30]), "stream": rng.random() < 0.5}
    kind = rng.choices(list(KIND_WEIGHTS), list(KIND_WEIGHTS.values()))[0]
    if kind == "score":
        return kind, "/v1/score", {"query": prompt, "items": [[5], [6, 7]], "label_token_ids": [9]}
    if kind == "chat":
        body["messages"] = [{"role": "user", "content": str(body.pop("prompt")[-9:])}]
        return kind, "/v1/chat/completions", body
    fields = {"extras": EXTRAS, "bad": BAD}.get(kind, [{"temperature": 0, "ignore_eos": True}])
    return kind, "/v1/completions", body | rng.choice(fields)


async def leave_early(port, body, rng):
    """Hangs up inside the request, or while it is queued, computed or streamed."""
    data = json.dumps(body | {"max_tokens": 200}).encode()
    head = b"POST /v1/completions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
    message = head + b"Content-Length: %d\r\n\r\n%b" % (len(data), data)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    stage = rng.randrange(4)
    writer.write(message[: rng.randrange(len(message))] if stage == 0 else message)
    if stage == 3 and body["stream"] and b" 200 " in await reader.readline():
        await reader.readuntil(b"data: ")
    await asyncio.sleep(rng.choice([0, 0.002, 0.05, 0.5]))
    writer.transport.abort()


async def send_all(url, seeds, connections, outcomes, samples):
    async def client(session):
        for seed in seeds:
            rng = random.Random(seed)
            kind, path, body = make_request(rng)
            async with asyncio.timeout(200):  # No request hangs.
                if kind == "leave":
                    await leave_early(int(url.rpartition(":")[2]), body, rng)
                    outcomes[kind] += 1
                    continue
                async with session.post(url + path, json=body) as response:
                    text = await response.text()
            outcomes[f"{kind} {response.status}"] += 1
            assert response.status in (400 if kind == "bad" else 200, 429), text
            if response.status == 429:
                await asyncio.sleep(float(response.headers["Retry-After"]))
            elif response.status == 200 and body.get("stream"):
                assert text.endswith("[DONE]\n\n") and 'data: {"error"' not in text, text
            elif response.status == 200 and kind == "greedy":
                samples.append((body, json.loads(text)["choices"][0]["text"]))

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await asyncio.gather(*(client(session) for _ in range(connections)))


def soak(model, requests, connections):
    outcomes, samples, memory = Counter(), [], []
    with running_server(model, *FLAGS, "--max-queued-requests", connections) as server:
        http = psutil.Process(server.process.pid)
        for quarter in range(4):
            seeds = iter(range(quarter, requests, 4))
            asyncio.run(send_all(server.url, seeds, connections, outcomes, samples))
            wait_until(lambda: not any(server.health()[key] for key in ("waiting", "running")))
            memory.append(sum(p.memory_info().rss for p in (http, *http.children())) // 2**20)
        health = server.health()
    print(f"{dict(outcomes)}\n{health}\nMiB after each quarter: {memory}")
    assert health["used_pages"] == 0 and health["preemptions"] > 0
    assert memory[-1] - memory[0] < 25 and "Traceback" not in "".join(server.log)
    alone = LLM(model, dtype="float32", max_num_seqs=1, enable_prefix_caching=False)
    checked = samples[:: max(1, len(samples) // 300)]
    for body, text in checked:
        (output,) = alone.generate(body["prompt"], greedy(body["max_tokens"]), progress=False)
        assert output.outputs[0].text == text
    print(f"{len(checked)} greedy replies equal undisturbed ones")
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        soak(save_tiny_llama(folder), int(sys.argv[1]) if sys.argv[1:] else 20_000, 500)
