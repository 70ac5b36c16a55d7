"""Output tokens per second on real text, for servers on the demo model that take turns.

    python tests/benchmarks/speculation.py on=http://127.0.0.1:8001 off=http://127.0.0.1:8002

A request's prompt is cached first, so only decoding is timed. No server may learn a reply from an
earlier round, so each round has its own files, people and topics.
"""

import argparse
import colorsys
import inspect
import json
import textwrap
import time
import urllib.request
from collections import defaultdict
from statistics import median

FUNCTIONS = (
    textwrap.dedent,
    textwrap.indent,
    textwrap.shorten,
    colorsys.rgb_to_hsv,
    colorsys.hsv_to_rgb,
    colorsys.rgb_to_hls,
)
"""The demo model copies these nearly right. On some others it strays into a loop."""
PEOPLE = (
    "Maria is 34, a nurse in Lisbon, Portugal. She speaks Portuguese and likes sailing.",
    "Kenji is 52, a baker in Osaka, Japan. He speaks Japanese and likes chess.",
    "Amara is 27, a lawyer in Lagos, Nigeria. She speaks English and likes running.",
    "Lars is 41, a pilot in Bergen, Norway. He speaks Norwegian and likes fishing.",
    "Sofia is 63, a teacher in Quito, Ecuador. She speaks Spanish and likes painting.",
    "Omar is 19, a student in Amman, Jordan. He speaks Arabic and likes football.",
)
TOPICS = ("a lighthouse", "a lost dog", "the first snow", "a night train", "an old map", "bees")
KEYS = (
    "first_name_of_the_person",
    "age_of_the_person_in_years",
    "current_occupation_or_profession",
    "city_of_permanent_residence",
    "country_of_permanent_residence",
    "language_spoken_at_home",
    "favourite_leisure_activity",
)
SCHEMA = {
    "type": "object",
    "properties": {key: {"type": "integer" if "years" in key else "string"} for key in KEYS},
    "required": KEYS,
    "additionalProperties": False,
}


def copy(turn):
    """The demo model is too small to follow an order to copy, so the copy is begun for it."""
    source = inspect.getsource(FUNCTIONS[turn])
    beginning = "\n".join(source.splitlines()[:3]).rstrip()
    prompt = (
        f"<|im_start|>user\n```python\n{source}```\nRepeat this file exactly.<|im_end|>\n"
        f"<|im_start|>assistant\n```python\n{beginning}"
    )
    return "/v1/completions", {
        "prompt": prompt,
        "max_tokens": len(source) // 3,
        "stop": ["```"],
        "temperature": 0,
    }


def schema(turn):
    return "/v1/chat/completions", {
        "messages": [{"role": "user", "content": f"Describe this person in JSON. {PEOPLE[turn]}"}],
        "response_format": {"type": "json_schema", "json_schema": {"name": "p", "schema": SCHEMA}},
        "max_tokens": 160,
        "temperature": 0,
        "cache_salt": str(turn),  # So that the keys come from the grammar, not an earlier reply.
    }


def fresh(turn):
    return "/v1/chat/completions", {
        "messages": [{"role": "user", "content": f"Write a long story about {TOPICS[turn]}."}],
        "max_tokens": 160,
        "temperature": 0.8,
        "seed": turn,
    }


def post(url, path, body):
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url + path, json.dumps(body).encode(), headers)
    began = time.perf_counter()
    with urllib.request.urlopen(request, timeout=600) as response:
        return json.load(response), time.perf_counter() - began


def repeated_share(text):
    """The share of the text's four-word runs that occurred before. In a loop it is nearly 1."""
    words = text.split()
    runs = [tuple(words[start : start + 4]) for start in range(len(words) - 3)]
    return 1 - len(set(runs)) / len(runs) if runs else 0


def measure(url, path, body):
    post(url, path, body | {"max_tokens": 1})
    reply, seconds = post(url, path, body)
    (choice,) = reply["choices"]
    text = choice["text"] if "text" in choice else choice["message"]["content"]
    return reply["usage"]["completion_tokens"] / seconds, text


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("servers", nargs="+", metavar="NAME=URL")
    parser.add_argument("--only", nargs="+", default=["copy", "schema", "fresh"])
    parser.add_argument("--show", action="store_true", help="print the first server's replies")
    arguments = parser.parse_args()
    urls = dict(server.split("=") for server in arguments.servers)
    first = next(iter(urls))
    for workload in (copy, schema, fresh):
        if workload.__name__ not in arguments.only:
            continue
        speeds, texts = defaultdict(list), defaultdict(list)
        for turn in range(len(PEOPLE)):
            for name in reversed(urls) if turn % 2 else urls:
                speed, text = measure(urls[name], *workload(turn))
                speeds[name].append(speed)
                texts[name].append(text)
        print(f"{workload.__name__}:")
        for name in urls:
            ratios = [own / other for own, other in zip(speeds[first], speeds[name], strict=True)]
            same = sum(map(str.__eq__, texts[first], texts[name]))
            print(
                f"  {name}: {median(speeds[name]):.0f} tokens/s. {first} / {name}: "
                f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}), {same} equal "
                f"replies. At most {max(map(repeated_share, texts[name])):.0%} repeated.",
                flush=True,
            )
        if arguments.show:
            print(*texts[first], sep="\n-----\n")


if __name__ == "__main__":
    main()
