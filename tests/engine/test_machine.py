import os
import subprocess
import sys

import pytest

from klpm.engine.machine import available_cores, available_memory

VERSION_2 = {
    "proc/self/cgroup": "0::/pod/app",
    "sys/fs/cgroup/pod/app/memory.max": "max",
    "sys/fs/cgroup/pod/app/memory.current": "100",
    "sys/fs/cgroup/pod/app/cpu.max": "max 100000",
    "sys/fs/cgroup/pod/memory.max": "5000",
    "sys/fs/cgroup/pod/memory.current": "3000",
    "sys/fs/cgroup/pod/memory.stat": "anon 2000\ninactive_file 1000",
    "sys/fs/cgroup/pod/cpu.max": "50000 100000",
}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/not/mounted\n1:cpu,cpuacct:/",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "2500",
    "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 500",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "100000",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_cgroup_limits_count(tmp_path, files):
    assert available_memory(tmp_path) > 10**6
    write(tmp_path, files)
    assert (available_memory(tmp_path), available_cores(tmp_path)) == (3000, 1)


def test_cached_files_are_free_memory_and_the_lower_limit_counts(tmp_path):
    stat = {"sys/fs/cgroup/pod/memory.stat": "anon 500\nactive_file 1500\ninactive_file 1000"}
    write(tmp_path, VERSION_2 | stat)
    assert available_memory(tmp_path) == 4500
    write(tmp_path, {"sys/fs/cgroup/pod/app/memory.high": "4100"})
    assert available_memory(tmp_path) == 4000


def test_only_whole_cores_count(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    topology = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    write(tmp_path, {topology.format(cpu): f"{cpu % 4},{cpu % 4 + 4}" for cpu in range(8)})
    assert available_cores(tmp_path) == 4
    write(tmp_path, VERSION_2 | {"sys/fs/cgroup/pod/cpu.max": "110000 100000"})
    assert available_cores(tmp_path) == 1


THREADS_OF_A_RANK = """
import torch
from klpm.engine.machine import Place
from klpm.engine.startup import build
build.available_cores = lambda: 6
build._set_threads(Place(local_size=2), on_gpu=False)
print(torch.get_num_threads())
"""
# As torchrun does, the parent sets the variable in its own process unless the user has.
LIKE_TORCHRUN = """
import os, subprocess, sys
os.environ.setdefault("OMP_NUM_THREADS", "1")
names = ["TORCHELASTIC_RUN_ID", "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"]
subprocess.run([sys.executable, "-c", sys.argv[1]], env=os.environ | dict.fromkeys(names, "1"))
"""
LIKE_THE_SERVER = f"""
import subprocess, sys
subprocess.run([sys.executable, "-c", {THREADS_OF_A_RANK!r}])
"""


@pytest.mark.parametrize(
    ("programs", "variables", "expected"),
    [
        ([THREADS_OF_A_RANK], {"MKL_NUM_THREADS": "1"}, 3),
        ([THREADS_OF_A_RANK], {"OMP_NUM_THREADS": "7"}, 7),
        ([LIKE_TORCHRUN, THREADS_OF_A_RANK], {}, 3),
        ([LIKE_TORCHRUN, THREADS_OF_A_RANK], {"OMP_NUM_THREADS": "1"}, 1),
        ([LIKE_TORCHRUN, LIKE_THE_SERVER], {}, 3),
        ([LIKE_TORCHRUN, LIKE_THE_SERVER], {"OMP_NUM_THREADS": "1"}, 1),
    ],
    ids=[
        "MKL's variable",
        "more than the cores",
        "torchrun's default",
        "the user's choice under torchrun",
        "torchrun's default in the server's engine",
        "the user's choice in the server's engine",
    ],
)
def test_only_the_users_own_number_of_threads_counts(programs, variables, expected):
    environment = {
        k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")
    } | variables
    printed = subprocess.check_output([sys.executable, "-c", *programs], env=environment)
    assert int(printed) == expected
