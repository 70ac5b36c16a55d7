"""Engines with a disk cache, and what they leave in its folder."""

import math
import random
from glob import glob

import pytest

from klpm.engine import LLM
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.tiers.disk import io_threads
from support.oracle import greedy

PROMPT = random.Random(0).choices(range(10, 300), k=65)
STORED = 64
"""The tokens of its four whole pages."""
OPTIONS = {"dtype": "float32", "backend": "reference", "device": "cpu", "kv_cache_tokens": 256}


def always_load(patch: pytest.MonkeyPatch):
    """A tiny model can be faster than a busy disk, and then the engine would rightly compute."""
    patch.setattr(Pacer, "token_seconds", lambda self: math.inf)
    patch.setattr(io_threads, "_LEAST_PATIENCE_SECONDS", 60)


def start(model, cache, **options):
    return LLM(model, kv_disk_cache=cache, **OPTIONS | options)


def ask(llm, prompt=PROMPT, **settings):
    """The reply's tokens, and how many of the prompt's were cached."""
    (output,) = llm.generate(prompt, greedy(4, **settings), progress=False)
    return output.outputs[0].token_ids, output.num_cached_tokens


def ask_once(model, cache, prompt=PROMPT, **options):
    with start(model, cache, **options) as llm:
        return ask(llm, prompt)


def empty_the_pool(llm):
    """The disk first finishes its orders."""
    llm._engine._reporter.wait_for_all(60)
    cache = llm._engine.scheduler.cache
    cache.evict(cache.evictable)


def files_in(cache, pattern="*/*"):
    """Unlike Path.glob, this does not fail if a running engine deletes a folder meanwhile."""
    return sorted(cache / name for name in glob(pattern, root_dir=cache))


def page_files(cache, rank="*"):
    return files_in(cache, f"kv-*/*.{rank}.safetensors")


def flip(file, offset):
    data = bytearray(file.read_bytes())
    data[offset] ^= 1
    file.write_bytes(data)
