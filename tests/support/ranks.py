"""Real Gloo workers that serve one engine after another, so that torch is imported only once."""

import os
import subprocess
import sys
from contextlib import contextmanager
from unittest.mock import Mock, patch

import torch.distributed as dist
from msgspec import msgpack

from klpm.engine import StartupError
from klpm.engine.parallel import launcher, worker


@contextmanager
def reusable_workers():
    """Yields a list of functions that edit each worker's assignment."""
    processes, edits = {}, []

    def start(assignment):
        for edit in edits:
            edit(assignment)
        if (rank := assignment.place.rank) not in processes:
            environment = os.environ | {"PYTHONHASHSEED": str(rank)}
            processes[rank] = subprocess.Popen(
                [sys.executable, "-P", __file__], stdin=subprocess.PIPE, text=True, env=environment
            )
        print(msgpack.encode(assignment).hex(), file=processes[rank].stdin, flush=True)
        return Mock(poll=processes[rank].poll)

    try:
        with patch.object(launcher, "_start", start):
            yield edits
    finally:
        for process in processes.values():
            process.kill()
            process.communicate()


if __name__ == "__main__":
    for line in sys.stdin:
        job = msgpack.decode(bytes.fromhex(line), type=worker.Assignment)
        store = dist.FileStore(job.store_file, -1)
        store.add("started", 1)
        try:
            worker.run_worker(os.fsdecode(job.path), job.options, job.place, store)
        except StartupError as error:
            print(error, file=sys.stderr)
