"""Shows what the pages in a disk cache add to an engine's start-up time and memory.

Run as `PYTHONPATH=tests python tests/benchmarks/stored_pages.py`. The model is tiny, and the files
have holes in place of KV, which start-up does not read. They hold as many pages each as the demo
model's do.
"""

import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import psutil
import xxhash

from klpm.engine import LLM, SamplingParams
from klpm.engine.tiers.disk import folder
from klpm.engine.tiers.disk.page_file import read_header

USUAL_PAGES = 55_000
"""About 20 GiB of the demo model."""
PAGES_PER_FILE = 44
GREEDY = SamplingParams(temperature=0, max_tokens=1)


def start(model, root):
    return LLM(model, kv_cache_tokens=2048, kv_disk_cache=root, kv_disk_cache_gib=100)


def store_one_file(model, root):
    with start(model, root) as llm:
        llm.generate([[5] * (16 * PAGES_PER_FILE)], GREEDY, progress=False)


def measure(model, root):
    # A first engine pays for the imports, and for whatever else happens once.
    with LLM(model, kv_cache_tokens=2048) as llm:
        llm.generate([[6]], GREEDY, progress=False)
    before, began = psutil.Process().memory_info().rss, time.process_time()
    with start(model, root) as llm:
        llm.generate([[6]], GREEDY, progress=False)
        seconds, grown = time.process_time() - began, psutil.Process().memory_info().rss - before
    files = len(folder.stored_files(root))  # The engine has deleted any that it did not accept.
    print(f"{files * PAGES_PER_FILE:>7} pages: {seconds:.2f} s of CPU, {grown / 2**20:.0f} MiB")


def in_new_process(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


def add_files(root, sample, count):
    with sample.path.open("rb") as file:
        header = read_header(file)
        header_bytes = sample.path.read_bytes()[: file.tell()]
    assert header.num_pages == PAGES_PER_FILE
    _, hashes_bytes = header.page_hashes.data_offsets
    rng = random.Random(count)
    for _ in range(count):
        path = folder.path_of(root, sample.fingerprint, rng.randbytes(16).hex(), rank=0)
        hashes = rng.randbytes(hashes_bytes)
        checksum = xxhash.xxh3_128_hexdigest(hashes).encode()
        with path.open("wb") as file:
            file.write(header_bytes.replace(header.metadata.hashes_checksum.encode(), checksum))
            file.write(hashes)
            file.truncate(sample.size)


if __name__ == "__main__":
    from support.models import save_tiny_llama  # The measured processes need no transformers.

    with tempfile.TemporaryDirectory() as temporary:
        model = save_tiny_llama(Path(temporary, "model"), max_position_embeddings=1024)
        root = Path(temporary, "cache")
        store_one_file(model, root)
        (sample,) = folder.stored_files(root)
        for pages in (0, USUAL_PAGES, 10 * USUAL_PAGES):
            add_files(root, sample, pages // PAGES_PER_FILE - len(folder.stored_files(root)))
            in_new_process(measure, model, root)
