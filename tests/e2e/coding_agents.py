"""Runs Claude Code and Codex, with the manual's settings, against a scripted model.

    pip install --no-deps --target AGENTS claude-agent-sdk openai-codex-cli-bin
    PYTHONPATH=tests python tests/e2e/coding_agents.py AGENTS LLAMA_CPP

For each supported family's template, the model reads a file and an image, then reads on until the
agent compacts, and then answers in a resumed conversation. The scheduler and the cache are real.
All runs in a network namespace with only loopback, and each agent has an empty home.
"""

import argparse
import os
import re
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.chats import SUPPORTED_TEMPLATES, answer, count_thoughts, generated_call, thought_after
from support.demo import fetch_demo_gguf
from support.loopback import isolate
from support.scripted import scripted_server

MANUAL = (Path(__file__).parents[2] / "docs/agents.md").read_text()
MANUALS_ADDRESS = "127.0.0.1:8000"
CONTEXT = int(re.search(r"--max-model-len (\d+)", MANUAL)[1])
NOTE, SUMMARY, QUESTION = "The note says 8191.", "So far I read files.", "What was it again?"
CHAPTERS = 30
LEAST_HIT = 0.95


def settings(language, port):
    block = re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]
    return block.replace(MANUALS_ADDRESS, f"127.0.0.1:{port}")


class ClaudeCode:
    program = "claude_agent_sdk/_bundled/claude"
    asks_for_summary = "create a detailed summary"
    compacts_without_tools = False
    start, resume = ("--print",), ("--continue", "--print")

    def configure(self, home, port):
        variables = dict(re.findall(r"(\w+)=(\S+)", settings("sh", port)))
        return variables | {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}

    def reading(self, file):
        return "Read", {"file_path": str(file)}


class Codex:
    program = "codex_cli_bin/bin/codex"
    asks_for_summary = "CONTEXT CHECKPOINT COMPACTION"
    compacts_without_tools = True
    start = ("exec", "--skip-git-repo-check")
    resume = (*start, "resume", "--last")

    def configure(self, home, port):
        quiet = "check_for_update_on_startup = false\nanalytics.enabled = false\n"
        (home / ".codex").mkdir()
        (home / ".codex/config.toml").write_text(quiet + settings("toml", port))
        return {}

    def reading(self, file):
        if file.suffix == ".png":
            return "view_image", {"path": str(file)}
        return "exec_command", {"cmd": f"cat {file}"}


@dataclass
class Turn:
    prompt: str
    prompt_tokens: int
    reply: str
    cached_tokens: int = 0


class ScriptedModel:
    """An engine whose model reads `files` in turn, until it is asked for a summary."""

    is_storing = False

    def __init__(self, tokenizer, agent, files, thought, delay):
        self._tokenizer, self._agent, self._thought = tokenizer, agent, thought
        self._files, self._delay = list(files), delay
        self._scheduler = Scheduler(SchedulerOptions(), 2**16, 2 * CONTEXT)
        self._replies, self._ready_at = {}, 0
        self.turns = {}
        self.abort, self.stats = self._scheduler.abort, self._scheduler.stats

    @property
    def has_work(self):
        return self._scheduler.has_work

    def add(self, submission):
        token_ids = memoryview(submission.prompt).cast("i")
        prompt = self._tokenizer.decode(token_ids, skip_special_tokens=False)
        reply = self._reply_to(prompt)
        if not self.turns:
            self._ready_at = time.monotonic() + self._delay
        self.turns[submission.request_id] = Turn(prompt, len(token_ids), reply)
        tokens = self._tokenizer.encode(reply, add_special_tokens=False)
        self._replies[submission.request_id] = iter([*tokens, self._tokenizer.eos_token_id])
        self._scheduler.add(submission)

    def step(self):
        if time.monotonic() < self._ready_at:
            time.sleep(0.2)
            return []
        step = self._scheduler.schedule()
        tokens = [next(self._replies[request.id]) for request in step.requests]
        events = self._scheduler.commit(step, tokens)
        for event in events:
            self.turns[event.request_id].cached_tokens = event.cached_tokens
        return events

    def _reply_to(self, prompt):
        format, thought = self._tokenizer.tool_format("auto"), thought_after(prompt, self._thought)
        if self._agent.asks_for_summary in prompt:
            self._files.clear()
            return thought + answer(format, f"<summary>{SUMMARY}</summary>")
        if not self._files:
            return thought + answer(format, "That is all.")
        name, arguments = self._agent.reading(self._files.pop(0))
        return thought + generated_call(format, "Reading.\n", name, arguments)


def write_files(folder):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    header, pixels = struct.pack(">2I5B", 8, 8, 8, 0, 0, 0, 0), zlib.compress(bytes(9 * 8))
    png = chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")
    contents = {"note.txt": NOTE.encode(), "picture.png": b"\x89PNG\r\n\x1a\n" + png}
    for chapter in range(CHAPTERS):
        line = f"Chapter {chapter} goes on and on, " * 6 + "\n"
        contents[f"chapter{chapter}.txt"] = (line * 45).encode()
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    return [folder / name for name in contents]


def converse(agent, program, tokenizer, thought, delay):
    with tempfile.TemporaryDirectory() as root:
        home, work = Path(root, "home"), Path(root, "work")
        home.mkdir(), work.mkdir()
        model = ScriptedModel(tokenizer, agent, write_files(work), thought, delay)
        # A real engine would make progress during the delay, chunk by chunk.
        options = {"other_names": ["my-model"], "engine": model, "stall_timeout": delay + 300}
        with scripted_server(tokenizer, CONTEXT, **options) as api:
            environment = {"HOME": str(home), "PATH": os.defpath, **agent.configure(home, api.port)}
            for flags, text in ((agent.start, "Read the files."), (agent.resume, QUESTION)):
                result = subprocess.run(
                    [program, *flags, text],
                    cwd=work,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    text=True,
                    timeout=delay + 300,
                )
                assert "That is all." in result.stdout, (result.stdout + result.stderr)[-1500:]
        return list(model.turns.values())


def check(turns, agent):
    """Describes how much of each turn's prompt the next one found in the cache."""
    (summary,) = [index for index, turn in enumerate(turns) if SUMMARY in turn.reply]
    assert NOTE in turns[1].prompt, turns[1].prompt[-1000:]
    assert "An image was here" in turns[2].prompt, turns[2].prompt[-1000:]
    assert summary > 4, f"it compacted after {summary} turns"
    assert SUMMARY in turns[-1].prompt and QUESTION in turns[-1].prompt
    shares, excused = [], []
    for index, (before, turn) in enumerate(pairwise(turns), start=1):
        share = min(1, turn.cached_tokens / min(before.prompt_tokens, turn.prompt_tokens))
        if index == summary + 1:
            excused.append(f"{share:.0%} after compacting")
        elif share < LEAST_HIT and index == summary and agent.compacts_without_tools:
            excused.append(f"{share:.0%} in a request without tools")
        elif share < LEAST_HIT and count_thoughts(turn.prompt) < count_thoughts(before.prompt):
            excused.append(f"{share:.0%} where the template drops reasoning")
        else:
            shares.append(share)
    assert min(shares) >= LEAST_HIT, shares
    return f"at least {min(shares):.1%} cached in {len(shares)} turns, but {', '.join(excused)}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("agents", type=Path)
    parser.add_argument("llama_cpp", type=Path)
    parser.add_argument("--only", nargs="+", choices=SUPPORTED_TEMPLATES, metavar="TEMPLATE")
    parser.add_argument("--delay", type=float, default=360, help="of the very first token")
    arguments = parser.parse_args()
    vocabulary = fetch_demo_gguf()
    isolate()
    failures, delay = 0, arguments.delay
    for name in arguments.only or SUPPORTED_TEMPLATES:
        template = arguments.llama_cpp / f"models/templates/{name}.jinja"
        tokenizer = load_tokenizer(vocabulary, str(template))
        for agent in (ClaudeCode(), Codex()):
            program = (arguments.agents / agent.program).resolve()
            try:
                turns = converse(agent, program, tokenizer, SUPPORTED_TEMPLATES[name], delay)
                outcome = f"{turns[0].prompt_tokens} tokens at first, {check(turns, agent)}"
            except AssertionError as error:
                outcome, failures = f"FAILED: {error}", failures + 1
            print(f"{name}, {type(agent).__name__}: {outcome}", flush=True)
        delay = 0
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
