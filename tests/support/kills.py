"""Kills forked engines while they write, and checks what the next engine makes of the folder."""

import os
import random
import signal
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import torch

from klpm.engine.tiers.disk import folder
from support.stored import ask, page_files, start

CAP_BYTES = 150_000
"""Small, so that a prompt takes several files and older ones are evicted all along."""
MOMENTS = ("inside the file", "before the rename", "after the rename")


def survive_kills(model, cache, seeds, most_files=3):
    """Returns counts of what happened. An engine dies within `most_files`. Needs `always_load`."""
    counts, prompt = Counter(), []
    with start(model, None, enable_prefix_caching=False) as uncached:
        for seed in seeds:
            rng = random.Random(seed)
            # A hybrid model hits only with all of a prompt's files, so every other prompt goes on.
            prompt = (prompt if seed % 2 else []) + rng.choices(range(10, 300), k=97)
            moment = MOMENTS[seed % len(MOMENTS)]
            child = os.fork()
            if child == 0:
                try:
                    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
                    _die_while_writing(rng, moment, most_files)
                    with start(model, cache, kv_disk_cache_gib=CAP_BYTES / 2**30) as llm:
                        ask(llm, prompt)
                finally:
                    os._exit(1)
            _, status = os.waitpid(child, 0)
            assert os.waitstatus_to_exitcode(status) == -signal.SIGKILL, seed
            counts[moment] += 1
            counts["partial files"] += len(list(cache.glob("*/*.partial")))
            assert sum(file.stat().st_size for file in cache.glob("*/*")) <= CAP_BYTES, seed

            with start(model, cache, kv_disk_cache_gib=CAP_BYTES / 2**30) as llm:
                reply, cached = ask(llm, prompt)
            assert reply == ask(uncached, prompt)[0], seed
            assert sorted(cache.glob("*/*")) == page_files(cache), seed
            counts["restarts with a hit"] += cached > 0
    return counts


def _die_while_writing(rng, moment, most_files):
    creating, files_left = folder.creating, rng.randrange(most_files)

    def die_if(condition):
        if condition:
            os.kill(os.getpid(), signal.SIGKILL)

    @contextmanager
    def creating_until_killed(path):
        nonlocal files_left
        is_last, files_left = files_left == 0, files_left - 1
        with creating(path) as file:
            pieces = []
            yield SimpleNamespace(write=lambda piece: pieces.append(bytes(piece)))
            data = b"".join(pieces)
            cut = rng.randrange(len(data))
            file.write(data[:cut])
            file.flush()
            die_if(is_last and moment == "inside the file")
            file.write(data[cut:])
            file.flush()
            die_if(is_last and moment == "before the rename")
        die_if(is_last)

    folder.creating = creating_until_killed
