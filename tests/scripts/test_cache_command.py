import os
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from klpm.engine import StartupError
from klpm.engine.tiers.disk import folder
from klpm.engine.tiers.disk.page_file import PageFiles
from klpm.scripts import cache

PAGE_BYTES = 2**17


def store(root, model, name, pages, rank=0):
    files = PageFiles(
        fingerprint=model * 32,
        rank=rank,
        model=f"model-{model}",
        block_size=4,
        hash_bytes=32,
        page_bytes=PAGE_BYTES,
    )
    path = folder.path_of(root, files.fingerprint, name * 32, rank)
    with folder.creating(path) as file:
        memory = np.zeros((pages, PAGE_BYTES), np.uint8)
        files.write(file, [bytes(32)] * pages, memory, range(pages))
    return path


def snapshot(root):
    return {path: path.stat().st_mtime_ns for path in (root, *root.rglob("*"))}


def test_it_shows_each_model_and_changes_nothing(tmp_path, capsys):
    used = datetime(2020, 1, 2, 3, 4, 5).timestamp()
    for rank in (0, 1):
        os.utime(store(tmp_path, "a", "1", pages=3, rank=rank), (used, used))
        os.utime(store(tmp_path, "a", "2", pages=5, rank=rank), (0, 0))
    sound = store(tmp_path, "b", "1", pages=2)
    os.truncate(store(tmp_path, "b", "2", pages=1), 5000)
    store(tmp_path, "b", "3", pages=1).write_bytes(b"junk")
    foreign = store(tmp_path, "c", "4", pages=1)
    foreign.rename(sound.with_name(foreign.name))
    sound.with_suffix(".partial").touch()
    before = snapshot(tmp_path)

    cache.main([str(tmp_path)])

    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    _, newer, older = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    assert older[:5] == ["model-a", "aaaaaaaa", "4", "8", "32"]
    assert older[5:] == ["2.0 MiB", "2020-01-02 03:04:05", "0", "0"]
    assert newer[:5] == ["model-b", "bbbbbbbb", "5", "2", "8"] and newer[-2:] == ["3", "1"]
    assert snapshot(tmp_path) == before


def test_clear_deletes_only_our_files(tmp_path):
    root = tmp_path / "cache"
    ours, alone = store(root, "a", "1", pages=1), store(root, "b", "1", pages=1)
    elsewhere = store(tmp_path / "other", "c", "1", pages=1)
    (root / elsewhere.parent.name).symlink_to(elsewhere.parent)
    theirs = [root / ours.name, ours.with_name("model.safetensors")]
    for path in theirs:
        path.touch()
    cache.main([str(root), "--clear"])
    assert not ours.exists() and not alone.parent.exists()
    assert all(path.exists() for path in (*theirs, elsewhere))


@pytest.mark.parametrize("rank", [0, 8])
def test_a_folder_in_use_is_shown_but_not_cleared(tmp_path, capsys, rank):
    path, lock = store(tmp_path, "a", "1", pages=1, rank=rank), folder.Lock(tmp_path, rank)
    lock.acquire()
    cache.main([str(tmp_path)])
    with pytest.raises(StartupError, match="in use by a running engine"):
        cache.main([str(tmp_path), "--clear"])
    assert path.exists() and "model-a" in capsys.readouterr().out
    lock.release()
    cache.main([str(tmp_path), "--clear"])
    assert not path.exists()


@pytest.mark.parametrize("flags", [[], ["--clear"]])
def test_a_folder_that_is_no_cache_is_left_alone(tmp_path, flags):
    with pytest.raises(StartupError, match="absent: No such file"):
        cache.main([str(tmp_path / "absent"), *flags])
    cache.main([str(tmp_path), *flags])
    assert not list(tmp_path.iterdir())


def test_it_needs_no_torch():
    code = "import sys, klpm.scripts.cache; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
