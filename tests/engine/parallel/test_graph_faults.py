"""A graph that fails on one of two real Gloo ranks. Run as a program, this file is one rank."""

import subprocess
import sys

import torch
import torch.distributed as dist

from klpm.engine import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions
from klpm.engine.parallel.group import RankGroup
from klpm.engine.startup import self_check
from klpm.engine.startup.build import start_runner
from klpm.engine.startup.recording import record_graphs
from klpm.engine.startup.warm_up import made_up_step


def test_ranks_fall_back_together_or_stop_and_the_error_is_shown(tiny_model, tmp_path):
    faulty = 1
    command = [sys.executable, "-P", __file__, tiny_model, tmp_path / "store", str(faulty)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, str(rank)], **pipes) for rank in range(2)]
    try:
        said, logged = zip(*(p.communicate(timeout=120) for p in processes), strict=True)
    finally:
        for process in processes:
            process.kill()
    assert said[0].splitlines()[:2] == ["graphs: True, slices: 1", "graphs: False, slices: 1"]
    assert said[1].splitlines() == ["graphs: True, slices: 0", "graphs: False, slices: 0"]
    assert all("Falling back to eager" in text for text in logged)
    assert "RuntimeError: after the collectives" in logged[faulty]
    assert "RuntimeError: before the collectives" in logged[faulty]
    assert "--enforce-eager" in said[0].splitlines()[2]
    assert all(process.returncode for process in processes)


@torch.inference_mode()
def be_a_rank(path, store_file, faulty, rank):
    place = Place(rank=rank, size=2, local_rank=rank, local_size=2)
    ranks = RankGroup(torch.device("cpu"), place, dist.FileStore(store_file, 2), lambda: None)
    options = EngineOptions(
        device="cpu", backend="reference", kv_cache_tokens=64, max_num_batched_tokens=8
    )
    runner = start_runner(path, load_config(path), options, ranks)

    def record(fault):
        def capture(run):
            if rank == faulty and fault == "before":
                raise RuntimeError("before the collectives")
            run()
            if rank == faulty and fault == "after":
                raise RuntimeError("after the collectives")
            return run

        record_graphs(runner, ranks, capture)
        slices = list(runner.run(made_up_step(runner, starts=[0], counts=[5])))
        print(f"graphs: {runner.graphs is not None}, slices: {len(slices)}", flush=True)

    record(fault=None)
    record(fault="after")
    self_check._MEETING_SECONDS = 0.1  # The other rank will never come.
    try:
        record(fault="before")
    except StartupError as error:
        print(error, flush=True)
        ranks.close()
        sys.exit(1)


if __name__ == "__main__":
    path, store_file, faulty, rank = sys.argv[1:]
    be_a_rank(path, store_file, int(faulty), int(rank))
