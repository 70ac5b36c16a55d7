"""A file system that fills up below the cap. The files are real, and its size is made up."""

import errno
import os
import random
import shutil
from pathlib import Path

import pytest

from klpm.engine.tiers.disk import folder
from support.stored import PROMPT, STORED, ask, ask_once, empty_the_pool, page_files, start

TOTAL = 200_000
"""Each prompt takes one file of about 22,000 bytes."""
RESERVE = TOTAL // 20
PROMPTS = [random.Random(seed).choices(range(10, 300), k=len(PROMPT)) for seed in range(1, 17)]


class FileSystem:
    def __init__(self, cache):
        self.cache, self.taken_by_others = cache, 0

    @property
    def free(self):
        stored = sum(file.stat().st_size for file in self.cache.glob("*/*"))
        return TOTAL - self.taken_by_others - stored

    def fill(self):
        self.taken_by_others += self.free


@pytest.fixture
def file_system(cache, monkeypatch):
    system = FileSystem(cache)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (TOTAL, TOTAL - system.free, system.free))
    return system


def store(llm, prompt):
    """Returns how many of its tokens were stored already."""
    _, cached = ask(llm, prompt)
    empty_the_pool(llm)
    return cached


def store_some(model, cache, count):
    """Returns the files, the oldest first."""
    files = []
    with start(model, cache) as llm:
        for prompt in PROMPTS[:count]:
            store(llm, prompt)
            files += set(page_files(cache)) - set(files)
    for seconds, file in enumerate(files):
        os.utime(file, (seconds, seconds))
    return files


def test_no_write_takes_the_reserve(tiny_model, cache, file_system, reply, complaints):
    file_system.taken_by_others = TOTAL - RESERVE - 20_000
    assert ask_once(tiny_model, cache) == (reply, 0)
    assert not page_files(cache)
    (complaint,) = complaints()
    assert "No space left" in complaint


@pytest.mark.parametrize("fills_before_the_start", [True, False])
def test_other_models_make_room(tiny_model, cache, file_system, complaints, fills_before_the_start):
    files = store_some(tiny_model, cache, 6)
    if fills_before_the_start:
        file_system.fill()
    with start(tiny_model, cache, block_size=32) as llm:
        store(llm, PROMPT[:2])
        if not fills_before_the_start:
            file_system.fill()
        store(llm, PROMPT)
        assert store(llm, PROMPT) == STORED
    assert file_system.free >= RESERVE
    kept = [file.exists() for file in files]
    assert kept == sorted(kept) and kept[-1] and not kept[0]
    assert not complaints()


def test_the_least_recently_used_files_make_room(
    tiny_model, cache, file_system, complaints, caplog
):
    often_used, *others = PROMPTS
    with start(tiny_model, cache) as llm:
        for prompt in others:
            store(llm, often_used)
            store(llm, prompt)
            assert file_system.free >= RESERVE
            assert store(llm, prompt) == store(llm, often_used) == STORED
        assert store(llm, others[0]) == 0
    assert file_system.free < TOTAL / 2
    assert not complaints() and caplog.text.count("is short of space") == 1


def test_the_reserve_is_given_back_when_others_fill_the_disk(tiny_model, cache, file_system):
    store_some(tiny_model, cache, 6)
    with start(tiny_model, cache) as llm:
        store(llm, PROMPTS[0])
        file_system.fill()
        store(llm, PROMPT[::-1])
        store(llm, PROMPT)
        assert store(llm, PROMPT) == STORED
    assert file_system.free >= RESERVE


@pytest.mark.parametrize("block_size", [16, 32])
def test_a_quota_makes_old_files_go(tiny_model, cache, monkeypatch, block_size):
    """The file system reports plenty of room, so only the error shows that there is none."""
    oldest, *_, newest = store_some(tiny_model, cache, 6)

    def creating(path, real=folder.creating):
        if len(page_files(cache)) >= 6:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        return real(path)

    monkeypatch.setattr(folder, "creating", creating)
    with start(tiny_model, cache, block_size=block_size) as llm:
        assert [store(llm, PROMPT) for _ in range(3)] == [0, 0, STORED]
    assert not oldest.exists() and newest.exists()


def test_a_start_on_a_full_disk_keeps_every_file(tiny_model, cache, file_system, complaints):
    files = store_some(tiny_model, cache, 3)
    file_system.fill()
    with start(tiny_model, cache) as llm:
        assert store(llm, PROMPTS[0]) == STORED
    assert all(file.exists() for file in files) and not complaints()


@pytest.mark.parametrize("free_mib", [900, 100], ids=["above the reserve", "far below it"])
def test_no_file_goes_when_that_is_needless_or_in_vain(tiny_model, cache, monkeypatch, free_mib):
    files = store_some(tiny_model, cache, 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (100 << 30, 0, free_mib << 20))
    with start(tiny_model, cache) as llm:
        store(llm, PROMPT)
    assert all(file.exists() for file in files)


def test_a_file_system_that_reports_no_size_is_used(tiny_model, cache, reply, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (0, 0, 0))
    ask_once(tiny_model, cache)
    assert ask_once(tiny_model, cache) == (reply, STORED)


def test_a_file_that_cannot_be_deleted_does_not_keep_the_others(
    tiny_model, cache, complaints, monkeypatch
):
    first, middle, last = store_some(tiny_model, cache, 3)

    def unlink(path, real=Path.unlink, **options):
        if path in (first, last):
            raise OSError(errno.EPERM, os.strerror(errno.EPERM))
        real(path, **options)

    monkeypatch.setattr(Path, "unlink", unlink)
    ask_once(tiny_model, cache, kv_disk_cache_gib=10_000 / 2**30)
    assert not middle.exists()
    (complaint,) = complaints()
    assert "cannot be deleted" in complaint
