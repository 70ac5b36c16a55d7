"""Whatever happens to the folder, requests succeed and other people's files stay."""

import errno
import math
import os
import shutil
import stat
from threading import Event

import pytest

from klpm.engine import LLM, StartupError
from klpm.engine.tiers import mover
from klpm.engine.tiers.disk import folder, io_threads
from klpm.engine.tiers.disk.page_file import PageFiles
from support.stored import PROMPT, STORED, ask, ask_once, empty_the_pool, page_files, start

GIB = 2**30


def stored_bytes(cache):
    return sum(file.stat().st_size for file in page_files(cache))


def test_a_full_disk(tiny_model, cache, reply, complaints, monkeypatch):
    def write_a_little(self, file, *_):
        file.write(b"a little")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with start(tiny_model, cache) as llm:
        with monkeypatch.context() as patch:
            patch.setattr(PageFiles, "write", write_a_little)
            for _ in range(2):
                assert ask(llm) == (reply, 0)
                empty_the_pool(llm)
        assert not list(cache.glob("*/*"))
        ask(llm)
        empty_the_pool(llm)
        assert ask(llm) == (reply, STORED)
    (complaint,) = complaints()
    assert "No space left" in complaint


def test_a_write_that_fails_only_at_close_leaves_no_file(cache, monkeypatch):
    names_at_close = []

    def close(descriptor, real=os.close):
        real(descriptor)
        names_at_close.extend(path.name for path in cache.glob("*/*"))
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match="Input/output error"),
        folder.creating(folder.path_of(cache, "a" * 32, "name", rank=0)) as file,
    ):
        file.write(b"pages")
        patch.setattr(os, "close", close)
    assert names_at_close == ["name.0.partial"]
    assert not list(cache.glob("*/*"))


def test_a_read_only_disk(tiny_model, cache, reply, complaints, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    def open_outside_the_cache(path, *rest, real=os.open, **options):
        return refuse() if str(path).startswith(str(cache)) else real(path, *rest, **options)

    ask_once(tiny_model, cache)
    with start(tiny_model, cache) as llm:
        monkeypatch.setattr(os, "open", open_outside_the_cache)
        monkeypatch.setattr(os, "utime", refuse)
        assert ask(llm) == (reply, STORED)
        ask(llm, PROMPT[::-1])
    (complaint,) = complaints()
    assert "Read-only" in complaint
    with pytest.raises(StartupError, match=r"cannot keep a KV cache in .*: Read-only"):
        start(tiny_model, cache)


def test_the_folder_is_deleted_and_comes_back_private(tiny_model, cache, reply, complaints):
    def modes():
        return {(p.is_dir(), stat.S_IMODE(p.stat().st_mode)) for p in [cache, *cache.rglob("*")]}

    with start(tiny_model, cache) as llm:
        ask(llm)
        empty_the_pool(llm)
        assert modes() == {(True, 0o700), (False, 0o600)}
        shutil.rmtree(cache)
        assert ask(llm) == (reply, 0)
        empty_the_pool(llm)
        assert ask(llm) == (reply, STORED)
        assert modes() == {(True, 0o700), (False, 0o600)}
    assert len(complaints()) == 1


def test_a_second_engine_is_refused(tiny_model, cache, reply):
    with start(tiny_model, cache) as llm:
        with pytest.raises(StartupError, match="in use by a running engine"):
            start(tiny_model, cache)
        ask(llm)
    assert ask_once(tiny_model, cache) == (reply, STORED)


def test_two_engines_stay_right_once_the_lock_is_deleted(tiny_model, cache, reply):
    with start(tiny_model, cache) as first:
        (cache / "klpm-0.lock").unlink()
        with start(tiny_model, cache) as second:
            ask(first)
            empty_the_pool(first)
            second._engine.reset_prefix_cache()
            assert ask(second) == (reply, 0)
            empty_the_pool(second)
            assert ask(first) == (reply, 0)


def test_the_next_write_locks_a_deleted_folder_again(tiny_model, cache):
    with start(tiny_model, cache) as llm:
        empty_the_pool(llm)
        shutil.rmtree(cache)
        ask(llm)
        empty_the_pool(llm)
        with pytest.raises(StartupError, match="in use by a running engine"):
            start(tiny_model, cache)


def test_an_engine_that_lost_its_folder_changes_nothing_until_it_is_free(
    tiny_model, cache, reply, complaints
):
    cap = 30_000  # It holds one prompt's pages.
    with start(tiny_model, cache, kv_disk_cache_gib=cap / GIB) as first:
        ask(first)
        empty_the_pool(first)
        shutil.rmtree(cache)
        with start(tiny_model, cache, kv_disk_cache_gib=cap / GIB) as second:
            ask(second, PROMPT[::-1])
            empty_the_pool(second)
            files = page_files(cache)
            first._engine.reset_prefix_cache()
            assert ask(first) == (reply, 0)
            empty_the_pool(first)
            assert files and page_files(cache) == files
        assert ask(first) == (reply, 0)
        empty_the_pool(first)
        assert ask(first) == (reply, STORED)
    assert stored_bytes(cache) <= cap
    (complaint,) = complaints()
    assert "in use by a running engine" in complaint


@pytest.fixture
def hang(monkeypatch):
    """Makes a method of PageFiles wait for the event that is returned."""
    released = Event()

    def hang(name):
        method = getattr(PageFiles, name)

        def wait_first(*arguments):
            released.wait()
            method(*arguments)

        monkeypatch.setattr(PageFiles, name, wait_first)
        return released

    yield hang
    released.set()


def test_reads_that_hang(tiny_model, cache, reply, complaints, hang, monkeypatch):
    ask_once(tiny_model, cache)
    monkeypatch.setattr(io_threads, "_LEAST_PATIENCE_SECONDS", 0.01)
    released = hang("read")
    with start(tiny_model, cache) as llm:
        assert ask(llm) == (reply, 0)
        monkeypatch.setattr(io_threads, "_LEAST_PATIENCE_SECONDS", 60)
        released.set()
        empty_the_pool(llm)
        assert ask(llm) == (reply, STORED)
    (complaint,) = complaints()
    assert "does not answer" in complaint


def interrupt(llm, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(llm._engine.scheduler, "commit", stop)
        ask(llm, PROMPT[:40] + PROMPT)


def test_writes_that_hang_hold_up_nothing(tiny_model, cache, reply, hang, monkeypatch, caplog):
    monkeypatch.setattr(mover, "_SETTLE_SECONDS", 0.01)
    monkeypatch.setattr(io_threads, "_JOIN_SECONDS", 0.01)
    hang("write")
    with start(tiny_model, cache) as llm:
        assert ask(llm) == (reply, 0)
        assert ask(llm) == (reply, STORED)
        interrupt(llm, monkeypatch)
        assert ask(llm) == (reply, 0)
    assert "without its lower tiers" in caplog.text


def test_the_files_outlast_an_interruption(tiny_model, cache, reply, monkeypatch):
    with start(tiny_model, cache) as llm:
        ask(llm)
        interrupt(llm, monkeypatch)
        assert ask(llm) == (reply, STORED)


def test_only_our_files_are_deleted(tiny_model, tmp_path, cache):
    ask_once(tiny_model, cache)
    (ours,) = page_files(cache)
    name = "0" * 32 + ".0.safetensors"
    outside = tmp_path / "outside"
    outside.mkdir()
    strangers = [cache / name, ours.with_name("model.safetensors"), outside / name]
    for file in strangers:
        file.write_text("mine")
    links = {ours.with_name(name): outside / name, cache / f"kv-{'1' * 32}": outside}
    for link, target in links.items():
        link.symlink_to(target)

    with start(tiny_model, cache, kv_disk_cache_gib=12_000 / GIB) as llm:
        ask(llm, PROMPT[::-1])
        llm._engine.reset_prefix_cache()
    assert set(ours.parent.iterdir()) == {ours.with_name("model.safetensors"), ours.with_name(name)}
    assert all(file.read_text() == "mine" for file in strangers)
    assert all(link.is_symlink() for link in links)


def test_nothing_is_written_through_a_link(tiny_model, tmp_path, cache, reply, complaints):
    ask_once(tiny_model, cache)
    (file,) = page_files(cache)
    moved = file.parent.rename(tmp_path / "moved")
    file.parent.symlink_to(moved)
    assert ask_once(tiny_model, cache) == (reply, 0)
    assert [path.name for path in moved.iterdir()] == [file.name]
    assert "is a link" in complaints()[0]


def test_other_models_count_and_go_first(tiny_model, cache):
    ask_once(tiny_model, cache)
    (oldest,) = page_files(cache)
    ask_once(tiny_model, cache, dtype="float16")
    (foreign,) = set(page_files(cache)) - {oldest}
    cap = stored_bytes(cache) + 1000
    ask_once(tiny_model, cache, kv_disk_cache_gib=cap / GIB)
    assert foreign.exists()
    ask_once(tiny_model, cache, PROMPT[1:18], kv_disk_cache_gib=cap / GIB)
    assert oldest.exists() and not foreign.exists()
    assert stored_bytes(cache) <= cap


def test_a_lowered_cap_keeps_what_was_used_last(tiny_model, cache, reply):
    ask_once(tiny_model, cache)
    (used_last,) = page_files(cache)
    ask_once(tiny_model, cache, PROMPT[::-1])
    for seconds, file in enumerate(sorted(page_files(cache), key=lambda file: file != used_last)):
        os.utime(file, (seconds, seconds))
    ask_once(tiny_model, cache)
    cap = stored_bytes(cache) - 100
    assert ask_once(tiny_model, cache, kv_disk_cache_gib=cap / GIB) == (reply, STORED)
    assert page_files(cache) == [used_last]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"kv_disk_cache": bad}, "must name a folder") for bad in ("", 3, "a\0b")],
        *[
            ({name: bad}, "must be a positive number")
            for name in ("kv_disk_cache_gib", "kv_offloading_size")
            for bad in (0, -1, math.nan, math.inf, "1", True)
        ],
        ({"kv_disk_cache": None, "kv_disk_cache_gib": 1}, "needs --kv-disk-cache"),
        ({"kv_disk_cache": __file__}, "it is not a folder"),
        ({"kv_disk_cache": __file__ + "/below"}, "Not a directory"),
        ({"kv_disk_cache_gib": 1e-9}, "too small for one page"),
        ({"kv_offloading_size": 1}, "needs a GPU"),
        ({"enable_prefix_caching": False}, "does not go with"),
    ],
)
def test_bad_options(tiny_model, cache, options, message):
    with pytest.raises(StartupError, match=message):
        LLM(tiny_model, device="cpu", backend="reference", **{"kv_disk_cache": cache} | options)
