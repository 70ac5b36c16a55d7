"""A load from a tier gives the very logits of a hit in the pool."""

import pytest
import torch

from klpm.engine.tiers.disk import folder
from klpm.kernels.cpu.library import ISA_VARIABLE
from support.backends import NATIVE, TRITON
from support.models import save_as_gguf
from support.oracle import generate_with_logits
from support.ranks import reusable_workers
from support.stored import PROMPT, STORED, ask, ask_once, empty_the_pool, flip, page_files, start

HOST_GIB = 0.001
needs_triton = pytest.mark.skipif(not TRITON, reason="Triton is not installed")


def logits_of_a_hit(llm, prompt):
    (output,), (logits,) = generate_with_logits(llm, [prompt], 2)
    assert output.num_cached_tokens == len(prompt) - 1
    return logits


def check_loads(model, cache, prompt=PROMPT, **options):
    """Returns what the first engine said of itself, and its tiers' figures."""
    with start(model, cache, **options) as llm:
        generate_with_logits(llm, [prompt], 1)
        expected = logits_of_a_hit(llm, prompt)
        empty_the_pool(llm)
        for (store,) in (part.pool.stores for part in llm._engine.runner.pool.parts):
            with torch.inference_mode():
                store.zero_()  # Or a page that was never restored might still hold the right KV.
        assert torch.equal(logits_of_a_hit(llm, prompt), expected)
        info, stats = llm._engine.info, llm._engine.stats().tiers
    if cache:
        with start(model, cache, **options) as llm:
            assert torch.equal(logits_of_a_hit(llm, prompt), expected)
    return info, stats


@pytest.mark.parametrize("kind", ["float32", "bfloat16", "float16", "int8"])
@pytest.mark.parametrize("name", ["reference", *NATIVE])
def test_each_backend_and_type(tiny_model, cache, monkeypatch, name, kind):
    options = {"kv_cache_dtype": kind} if kind == "int8" else {"dtype": kind}
    if name != "reference":
        monkeypatch.setenv(ISA_VARIABLE, name)
        options["backend"] = "cpu"
    info, stats = check_loads(tiny_model, cache, **options)
    assert name in info.backend
    assert stats["disk"].hit_tokens == STORED


@pytest.mark.parametrize("name", NATIVE)
def test_the_int16_cache_of_a_quantized_model(tiny_model, tmp_path, cache, monkeypatch, name):
    monkeypatch.setenv(ISA_VARIABLE, name)
    model = save_as_gguf(tiny_model, tmp_path / "model.gguf", quantization="Q8_0")
    info, _ = check_loads(model, cache, backend="cpu", dtype="auto")
    assert info.integer_cache == "int16"


@needs_triton
@pytest.mark.parametrize("has_disk", [False, True])
def test_triton_with_the_host_tier(tiny_model, cache, has_disk):
    options = {"backend": "triton", "kv_offloading_size": HOST_GIB}
    _, stats = check_loads(tiny_model, cache if has_disk else None, PROMPT[:33], **options)
    assert stats["host"].hit_tokens == 32


@pytest.fixture(scope="module")
def _workers():
    threads = torch.get_num_threads()
    with reusable_workers():
        yield
    torch.set_num_threads(threads)


@pytest.mark.usefixtures("_workers")
class TestTwoRanks:
    def test_loads(self, tiny_model, cache):
        check_loads(tiny_model, cache, backend="auto", tensor_parallel_size=2)
        assert len(page_files(cache, 0)) == len(page_files(cache, 1)) > 0
        assert ask_once(tiny_model, cache, backend="auto")[1] == 0

    def test_a_full_disk_evicts_on_every_rank(self, tiny_model, cache, reply, monkeypatch):
        with start(tiny_model, cache, tensor_parallel_size=2) as llm:
            ask(llm, PROMPT[::-1])
            empty_the_pool(llm)
            old_files = page_files(cache)
            with monkeypatch.context() as patch:  # Only rank 0 sees it.
                patch.setattr(folder, "space_in", lambda _: folder.Space(free=0, reserved=1))
                ask(llm)
                empty_the_pool(llm)
            ask(llm)
            empty_the_pool(llm)
            assert ask(llm) == (reply, STORED)
        assert old_files and not any(file.exists() for file in old_files)

    def test_no_rank_writes_without_the_lock(self, tiny_model, cache, reply):
        with start(tiny_model, cache, tensor_parallel_size=2) as llm:
            (cache / "klpm-0.lock").unlink()
            other_engine = folder.Lock(cache)
            other_engine.acquire()
            assert ask(llm) == (reply, 0)
            empty_the_pool(llm)
            assert not list(cache.glob("kv-*"))
            other_engine.release()
            ask(llm)
            empty_the_pool(llm)
            assert ask(llm) == (reply, STORED)

    @pytest.mark.parametrize("rank", [0, 1])
    @pytest.mark.parametrize("fault", ["lost", "flipped", "the other rank's"])
    def test_a_fault_on_one_rank_is_a_miss(self, tiny_model, cache, reply, rank, fault):
        ask_once(tiny_model, cache, tensor_parallel_size=2)
        (file,), (other,) = page_files(cache, rank), page_files(cache, 1 - rank)
        if fault == "lost":
            file.unlink()
        elif fault == "flipped":
            flip(file, 2000)  # In the first page.
        else:
            file.write_bytes(other.read_bytes())
        with start(tiny_model, cache, tensor_parallel_size=2) as llm:
            assert ask(llm) == (reply, 0)
            empty_the_pool(llm)
            assert ask(llm) == (reply, STORED)
        assert not file.exists() and not other.exists()
