"""Sends a small model mixed traffic: good, bad and abandoned requests, in a pool that preempts.

Below the pool is a disk cache that is always full.

Run as `PYTHONPATH=tests python tests/e2e/soak.py`. The tests run a short form.
"""

import argparse
import asyncio
import json
import os
import random
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from unittest import mock
from urllib.request import urlopen

import aiohttp
import psutil
from e2e.soak_requests import make_request
from prometheus_client.parser import text_string_to_metric_families
from tokenizers import Tokenizer

from klpm.engine import LLM
from support.families import FAMILY_SHAPES
from support.models import edit_json, save_tiny_llama
from support.oracle import greedy
from support.server import running_server, wait_until
from support.stored import files_in

FLAGS = ("--dtype", "float32", "--kv-cache-tokens", 768, "--max-num-batched-tokens", 96)
DISK_CAP = 2**20
STATE_GIB = 2**-15
"""A state of the hybrid model, with its page."""
# How the last event of each route's stream may begin.
STREAM_ENDS = {
    "/v1/completions": ("data: [DONE]",),
    "/v1/chat/completions": ("data: [DONE]",),
    "/v1/responses": ("event: response.completed", "event: response.incomplete"),
    "/v1/messages": ("event: message_stop",),
}
# It shows tools and writes calls, so that requests with tools are accepted.
TEMPLATE = (
    "{% for tool in tools or [] %}{{ tool.function.name }}{% endfor %}"
    "{% for message in messages %}<|turn|>{{ message.role }}\n{{ message.content or '' }}"
    "{% for call in message.tool_calls or [] %}"
    "<tool_call>\n{{ call.function | tojson }}\n</tool_call>{% endfor %}{{ eos_token }}"
    "{% endfor %}{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
CHECKED = "The cache's invariants are being checked"
# As sitecustomize.py, this reaches the engine's process. A failed check ends the server.
CHECK_EACH_STEP = f"""
import itertools, sys
from klpm.engine.scheduling.scheduler import Scheduler

commit, steps = Scheduler.commit, itertools.count()

def commit_and_check(self, *arguments):
    events = commit(self, *arguments)
    self.check()
    if next(steps) == 0:
        print({CHECKED!r}, file=sys.stderr)
    return events

Scheduler.commit = commit_and_check
"""


def save_model(folder, **shape):
    """A tiny model that every route accepts. Reranking needs a token for each of its labels."""
    folder = save_tiny_llama(folder, tokenizer=318, **shape)
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.add_tokens(["yes", "no"])
    tokenizer.save(str(folder / "tokenizer.json"))
    edit_json(folder / "tokenizer_config.json", chat_template=TEMPLATE)
    return folder


async def leave_early(port, path, body, rng):
    """Hangs up inside the request, or while it is queued, computed or streamed."""
    data = json.dumps(body).encode()
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n".encode()
    message = head + b"Content-Length: %d\r\n\r\n%b" % (len(data), data)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    stage = rng.randrange(4)
    writer.write(message[: rng.randrange(len(message))] if stage == 0 else message)
    if stage == 3 and body.get("stream") and b" 200 " in await reader.readline():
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
                    await leave_early(int(url.rpartition(":")[2]), path, body, rng)
                    outcomes[kind] += 1
                    continue
                async with session.post(url + path, json=body) as response:
                    text = await response.text()
            outcomes[f"{kind} {response.status}"] += 1
            outcomes[path] += response.status == 200
            assert response.status in (400 if kind == "bad" else 200, 429), (path, body, text)
            if response.status == 429:
                await asyncio.sleep(float(response.headers["Retry-After"]))
            elif response.status == 200 and body.get("stream"):
                *_, last_event, rest = text.split("\n\n")
                assert last_event.startswith(STREAM_ENDS[path]) and not rest, text
                assert 'data: {"error"' not in text, text
            elif response.status == 200 and kind == "greedy":
                samples.append((body, json.loads(text)["choices"][0]))

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await asyncio.gather(*(client(session) for _ in range(connections)))


@contextmanager
def watching_size(folder):
    """Yields a list that gains the size of the folder's files every 20 ms."""
    sizes, is_over = [], Event()

    def watch():
        while not is_over.wait(0.02):
            # All are listed before any is measured, so that a file and the one that took its room
            # are never both counted.
            paths, size_by_inode = files_in(folder), {}
            for path in paths:
                with suppress(FileNotFoundError):
                    status = path.stat()
                    size_by_inode[status.st_ino] = status.st_size
            sizes.append(sum(size_by_inode.values()))

    watcher = Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        is_over.set()
        watcher.join()


def disk_metrics(url):
    with urlopen(url + "/metrics") as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    samples = [sample for family in families for sample in family.samples]
    return {sample.name: sample.value for sample in samples if sample.labels.get("tier") == "disk"}


def soak(model, requests, connections, *more_flags):
    outcomes, samples, memory = Counter(), [], []
    cache = Path(model) / "disk cache"
    flags = (*FLAGS, *more_flags, "--kv-disk-cache", cache, "--kv-disk-cache-gib", DISK_CAP / 2**30)
    (Path(model) / "sitecustomize.py").write_text(CHECK_EACH_STEP)
    with (
        mock.patch.dict(os.environ, PYTHONPATH=str(model)),
        watching_size(cache) as sizes,
        running_server(model, *flags, "--max-queued-requests", connections) as server,
    ):
        http = psutil.Process(server.process.pid)
        for quarter in range(4):
            seeds = iter(range(quarter, requests, 4))
            asyncio.run(send_all(server.url, seeds, connections, outcomes, samples))
            wait_until(lambda: not any(server.health()[key] for key in ("waiting", "running")))
            memory.append(sum(p.memory_info().rss for p in (http, *http.children())) // 2**20)
        # A short soak may happen to preempt nobody. These replies cannot all fit the pool.
        server.post(
            "/v1/completions", {"prompt": [1], "n": 8, "max_tokens": 200, "ignore_eos": True}
        )
        wait_until(lambda: not server.health()["running"])
        health, disk = server.health(), disk_metrics(server.url)
    print(f"{dict(outcomes)}\n{health}\nMiB after each quarter: {memory}")
    print(f"{disk}\nThe most on disk in {len(sizes)} looks: {max(sizes)} of {DISK_CAP} bytes")
    assert DISK_CAP / 2 < max(sizes) <= DISK_CAP < disk["vllm:kv_offload_store_bytes_total"]
    assert "KV cache file" not in "".join(server.log) and CHECKED in "".join(server.log)
    assert health["used_pages"] == 0 and health["preemptions"] > 0
    assert memory[-1] - memory[0] < 25 and "Traceback" not in "".join(server.log)
    alone = LLM(model, dtype="float32", max_num_seqs=1, enable_prefix_caching=False)
    checked = samples[:: max(1, len(samples) // 300)]
    for body, choice in checked:
        params = greedy(body["max_tokens"], logprobs=0)
        (reply,) = alone.generate(body["prompt"], params, progress=False)[0].outputs
        assert reply.text == choice["text"]
        if alone._engine.info.backend.startswith("cpu"):
            logprobs = [entry.logprob for entry in reply.logprobs]
            assert logprobs == choice["logprobs"]["token_logprobs"]
    print(f"{len(checked)} greedy replies and their logprobs equal undisturbed ones")
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("requests", type=int, nargs="?", default=20_000)
    parser.add_argument("--states", type=int, help="use a hybrid model, with so many states")
    arguments = parser.parse_args()
    shape, flags = {}, []
    if arguments.states:
        shape = FAMILY_SHAPES["qwen3.5-moe"]
        flags = ["--state-cache-gib", arguments.states * STATE_GIB]
    with tempfile.TemporaryDirectory() as folder:
        soak(save_model(folder, **shape), arguments.requests, 500, *flags)


if __name__ == "__main__":
    main()
