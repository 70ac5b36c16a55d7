"""Prompt tokens that servers compute in four kinds of chat traffic, over the least possible.

    python tests/benchmarks/reuse.py klpm=http://127.0.0.1:8001 llama.cpp=http://127.0.0.1:8002

The first server must be klpm, whose tokenizer gives the least: each distinct prefix once. Replies
have one token and are not sent back, so a model of random weights will do.
"""

import argparse
import json
import random
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

WORDS = ["time", "year", "people", "way", "day", "thing", "life", "child", "world", "school"]
ASCII_TOKEN = "64"
"""llama.cpp answers 500 if random weights write broken UTF-8, so this token is forced."""


def text(rng, tokens):
    return " ".join(rng.choices(WORDS, k=tokens))


def message(role, content):
    return {"role": role, "content": content}


def ranking(rng):
    """Yields the groups of chats that are sent at once."""
    shared = text(rng, 1200)
    yield [[message("user", f"{shared} {text(rng, 40)}")] for _ in range(12)]


def sessions(rng):
    shared = text(rng, 1500)
    for _ in range(4):
        yield [[message("system", f"{shared} {text(rng, 30)}"), message("user", text(rng, 20))]]


def agents(rng):
    system = message("system", text(rng, 600))
    chats = [[system] for _ in range(6)]
    for _ in range(3):
        for chat in chats:
            chat.append(message("user", text(rng, 60)))
            yield [chat.copy()]
            chat.append(message("assistant", text(rng, 30)))


def edit(rng):
    chat = [message("assistant" if turn % 2 else "user", text(rng, 200)) for turn in range(9)]
    yield [chat.copy()]
    chat[6] = message("user", text(rng, 200))
    yield [chat]


def post(url, body):
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    with urllib.request.urlopen(request, timeout=600) as response:
        return json.load(response)


def least_tokens(url, chats):
    prompts = sorted(post(f"{url}/tokenize", {"messages": chat})["tokens"] for chat in chats)
    total = 0
    for before, prompt in zip([[], *prompts], prompts, strict=False):
        pairs = enumerate(zip(before, prompt, strict=False))
        total += len(prompt) - next((i for i, (a, b) in pairs if a != b), len(before))
    return total


def computed_tokens(url, chat):
    body = {"messages": chat, "max_tokens": 1, "temperature": 0, "logit_bias": {ASCII_TOKEN: 100}}
    reply = post(f"{url}/v1/chat/completions", body)
    if "timings" in reply:
        return reply["timings"]["prompt_n"]
    usage = reply["usage"]
    return usage["prompt_tokens"] - usage["prompt_tokens_details"]["cached_tokens"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("servers", nargs="+", metavar="NAME=URL")
    urls = dict(server.split("=") for server in parser.parse_args().servers)
    for traffic in (ranking, sessions, agents, edit):
        groups = list(traffic(random.Random()))
        least = least_tokens(next(iter(urls.values())), [c for group in groups for c in group])
        for name, url in urls.items():
            began, computed = time.perf_counter(), 0
            for chats in groups:
                with ThreadPoolExecutor(len(chats)) as threads:
                    computed += sum(threads.map(computed_tokens, [url] * len(chats), chats))
            seconds = time.perf_counter() - began
            print(
                f"{traffic.__name__}, {name}: {computed / least:.2f} in {seconds:.1f} s", flush=True
            )


if __name__ == "__main__":
    main()
