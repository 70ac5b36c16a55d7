"""How many long conversations a server can resume, and whether servers reply alike.

    python tests/benchmarks/resumable.py TEXT new=http://127.0.0.1:8001 old=http://127.0.0.1:8002

Give each klpm server the same bytes of cache. Each conversation is a passage of TEXT. After all
first turns, the second turns are sent, the latest conversation's first, until one misses.
"""

import argparse
from pathlib import Path

from reuse import post

QUESTION_TOKENS, REPLY_TOKENS = 24, 8


def complete(url, prompt):
    body = {"prompt": prompt, "max_tokens": REPLY_TOKENS, "temperature": 0, "ignore_eos": True}
    reply = post(f"{url}/v1/completions", body)
    return reply["choices"][0]["text"], reply["usage"]["prompt_tokens_details"]["cached_tokens"]


def resume(url, conversations):
    """Returns the replies to the second turns that hit."""
    for tokens in conversations:
        complete(url, tokens[:-QUESTION_TOKENS])
    replies = []
    for tokens in reversed(conversations):
        text, cached = complete(url, tokens)
        if cached < 0.95 * len(tokens):
            break
        replies.append(text)
    return replies


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("text", type=Path)
    parser.add_argument("servers", nargs="+", metavar="NAME=URL")
    parser.add_argument("--conversations", type=int, default=12)
    parser.add_argument("--tokens", type=int, default=8000)
    arguments = parser.parse_args()
    urls = dict(server.split("=") for server in arguments.servers)
    text, length, conversations = arguments.text.read_text(), 6 * arguments.tokens, []
    for start in range(0, length * arguments.conversations, length):
        body = {"prompt": text[start : start + length]}
        tokens = post(f"{next(iter(urls.values()))}/tokenize", body)["tokens"]
        conversations.append(tokens[: arguments.tokens])
    first = None
    for name, url in urls.items():
        replies = resume(url, conversations)
        first = first or replies
        equal = sum(one == other for one, other in zip(first, replies, strict=False))
        print(f"{name}: {len(replies)} resumed, {equal} with the first server's reply", flush=True)


if __name__ == "__main__":
    main()
