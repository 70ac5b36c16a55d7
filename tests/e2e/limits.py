"""Times each refusal with the server's memory capped, then ten times the usual sizes.

Run as `PYTHONPATH=tests python tests/e2e/limits.py`.
"""

import http.client
import json
import random
import resource
import tempfile
import time
import tracemalloc

import psutil

from klpm.engine.frontend.intake import Intake
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineInfo
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.scheduling.scheduler import Scheduler
from support.models import save_tiny_llama
from support.server import running_server

HEADROOM = 512 * 2**20
TEXT, CHAT, SCORE = "/v1/completions", "/v1/chat/completions", "/v1/score"


def oversized():
    hi, labels = {"messages": [{"role": "user", "content": "hi"}]}, {"label_token_ids": [1]}
    call = {"function": {"name": "f", "arguments": str([[]] * 3_000_000)}}

    def schema(value):
        return hi | {"response_format": {"type": "json_schema", "json_schema": {"schema": value}}}

    yield "body", TEXT, b" " * (17 * 2**20)
    yield "nesting", TEXT, b"[" * 100_000
    yield "lists", TEXT, b"[" + b"[]," * 5_000_000 + b"0]"
    yield "keys", CHAT, hi | {"metadata": dict.fromkeys(map(str, range(1_000_000)), 0)}
    yield "values", TEXT, b"[" + b"0," * 8_000_000 + b"0]"
    yield "token ids", TEXT, {"prompt": [1000] * 2_000_000}
    yield "text", TEXT, {"prompt": "word " * 3_000_000}
    yield "one word", TEXT, {"prompt": "a" * 15_000_000}
    yield "message", CHAT, {"messages": [{"role": "user", "content": "word " * 3_000_000}]}
    yield "messages", CHAT, {"messages": [{"role": "user"}] * 100_000}
    yield "tools", CHAT, hi | {"tools": [{"type": "function", "function": {"name": "f"}}] * 30_000}
    yield "arguments", CHAT, {"messages": [{"role": "assistant", "tool_calls": [call]}]}
    yield "n", TEXT, {"prompt": "a", "n": 10**9}
    yield "prompts", TEXT, {"prompt": ["a"] * 2_000_000}
    yield "prompts times n", TEXT, {"prompt": ["a"] * 1024, "n": 128}
    yield "items", SCORE, {"query": "a", "items": ["b"] * 2_000_000, **labels}
    yield "items times query", SCORE, {"query": "a" * 10**6, "items": ["b"] * 1024, **labels}
    yield "labels", SCORE, {"query": "a", "items": ["b"], "label_token_ids": [1] * 2_000_000}
    yield "stop strings", TEXT, {"prompt": "a", "stop": ["b"] * 2_000_000}
    yield "stop length", TEXT, {"prompt": "a", "stop": "b" * 15_000_000}
    yield (
        "logit_bias",
        TEXT,
        {"prompt": "a", "logit_bias": dict.fromkeys(map(str, range(100_000)), 1)},
    )
    yield "logprobs", TEXT, {"prompt": "a", "n": 128, "logprobs": 20, "max_tokens": 8000}
    yield "schema bytes", CHAT, schema({"enum": ["word"] * 1_500_000})
    yield "schema objects", CHAT, schema({"properties": {str(i): {} for i in range(15_000)}})
    yield "tokenize", "/tokenize", {"prompt": "word " * 3_000_000}
    yield "detokenize", "/detokenize", {"tokens": [5] * 2_000_000}
    yield "queue", TEXT, {"prompt": [[5] * 8000] * 40, "n": 16}


def post(server, path, body):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"))
    start = time.perf_counter()
    connection.request("POST", path, data, {"Content-Type": "application/json"})
    response = connection.getresponse()
    return response.status, json.load(response), time.perf_counter() - start


def time_refusals(model):
    with running_server(model, "--kv-cache-tokens", 8192, "--max-queued-tokens", 2**22) as server:
        process = psutil.Process(server.process.pid)
        process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + HEADROOM,) * 2)
        for name, path, body in oversized():
            status, reply, seconds = post(server, path, body)
            message, held = reply["error"]["message"], process.memory_info().rss // 2**20
            print(f"{name:18} {status} in {seconds:.2f} s, then {held} MiB: {message[:60]}")
            assert status in (400, 413)
            assert "error parsing" not in message  # FastAPI's words for a MemoryError.
        assert post(server, TEXT, {"prompt": "a"})[0] == 200


def host_work(requests, items, length):
    """Accepts, queues and schedules everything to its first token, with no model."""
    intake, rng = Intake(EngineInfo("", "", "", 50_000, 2**20, 2**20, 16), ()), random.Random(0)
    scheduler, context = Scheduler(SchedulerOptions(), 2**13, 4096), [7] * length
    prompts = (context + [item] * 16 for item in range(items))
    for submission in intake.accept_scoring(prompts, [1], None):
        scheduler.add(submission)
    for own in range(requests):
        prompt = [rng.randrange(requests // 4)] * (length - 64) + [own] * 64
        scheduler.add(*intake.accept(prompt, SamplingParams(max_tokens=1)))
    while scheduler.has_work:
        step = scheduler.schedule()
        step.plan()
        scheduler.commit(step, [0] * len(step.sampled))


def cost(*sizes):
    times = []
    for _ in range(3):
        start = time.process_time()
        host_work(*sizes)
        times.append(time.process_time() - start)
    tracemalloc.start()
    host_work(*sizes)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(times), peak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        time_refusals(save_tiny_llama(folder, max_position_embeddings=8192))
    for name, usual, tenfold in (
        ("queue length", (1000, 0, 2048), (10_000, 0, 2048)),
        ("item count", (0, 100, 2048), (0, 1000, 2048)),
        ("prompt length", (200, 0, 8192), (200, 0, 81_920)),
    ):
        seconds, memory = (b / a for a, b in zip(cost(*usual), cost(*tenfold), strict=True))
        print(f"Ten times the {name}: {seconds:.1f} times the time, {memory:.1f} times the memory")
