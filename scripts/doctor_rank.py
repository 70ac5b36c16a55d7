"""One rank of `klpm doctor --full`: checks collectives against known results, and times one."""

import sys
import time
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist

from klpm.engine.machine import Place
from klpm.engine.parallel.group import RankGroup
from klpm.engine.parallel.worker import exit_because_a_rank_is_lost
from klpm.engine.runner.devices import choose_device, fence
from klpm.engine.runner.graphs import GraphRecorder

_VALUES = 64 * 4096
"""The hidden states of 64 tokens in Llama-3.1-8B."""
_TIMED_TURNS = 20


@torch.inference_mode()
def main(device_name: str, store_file: str, rank: int, size: int) -> None:
    place = Place(rank=rank, size=size, local_rank=rank, local_size=size)
    device = choose_device(device_name, place)
    ranks = RankGroup(device, place, dist.FileStore(store_file, -1), exit_because_a_rank_is_lost)
    values = torch.zeros(_VALUES, dtype=torch.float16, device=device)

    def check(name: str, collective: Callable[[], object], expected: int) -> None:
        values.fill_(rank + 1)
        collective()
        if wrong := int((values != expected).sum()):
            sys.exit(f"{name}: MISMATCH in {wrong} values on rank {rank}")
        if ranks.all_true(True) and rank == 0:  # Every rank has got this far.
            print(f"{name} on {size} ranks: ok")

    all_reduce, total = partial(ranks.all_reduce, values), sum(range(1, size + 1))
    check("all-reduce", all_reduce, expected=total)
    check("broadcast", partial(ranks.broadcast, values), expected=1)
    if device.type == "cuda":
        check("all-reduce in a graph", GraphRecorder()(all_reduce), expected=total)

    values.zero_()
    fence(device)()
    start = time.perf_counter()
    for _ in range(_TIMED_TURNS):
        all_reduce()
    fence(device)()
    seconds = (time.perf_counter() - start) / _TIMED_TURNS
    if rank == 0:
        print(f"all-reduce of {values.nbytes // 1024} KiB: {seconds * 1000:.3f} ms")
    else:
        ranks.receive_plan()  # Rank 0 closes by telling the others to stop.
    ranks.close()


if __name__ == "__main__":
    device_name, store_file, rank, size = sys.argv[1:]
    main(device_name, store_file, int(rank), int(size))
