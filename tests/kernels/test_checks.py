import inspect

import pytest
import torch

from klpm.kernels.checks import check_build, check_kernels
from klpm.kernels.interface import Backend
from support.backends import EMULATED, NATIVE, cases, make_backend

NOT_KERNELS = {"pack", "repack", "join", "stack", "compiled_block_types", "capture", "deferred"}
NOT_KERNELS |= {"new_pool", "new_cache", "new_token_counts", "zeros", "configure", "for_heads"}
KERNELS = sorted({name for name in vars(Backend) if not name.startswith("_")} - NOT_KERNELS)


@pytest.mark.parametrize(("name", "dtype"), cases([*NATIVE, *EMULATED]))
@pytest.mark.parametrize("integer_cache", [None, torch.int16, torch.int8], ids=str)
def test_every_build_passes_the_checks_at_start(name, dtype, integer_cache):
    backend = make_backend(name, dtype, integer_cache=integer_cache)
    assert [str(check) for check in check_build(backend) if not check.passed] == []


@pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_checks_notice_any_kernel_that_does_nothing(kernel, monkeypatch):
    backend = make_backend(NATIVE[0])
    assert all(check.passed for check in check_kernels(backend))
    monkeypatch.setattr(backend, kernel, lambda *_, **__: None)
    assert not all(check.passed for check in check_kernels(backend))


@pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
def test_the_checks_at_start_notice_a_matrix_that_is_not_refined(monkeypatch):
    backend = make_backend(NATIVE[0])
    join = backend.join
    monkeypatch.setattr(backend, "join", lambda *given, refined=False, **more: join(*given, **more))
    checks = list(check_build(backend))
    failed = [check.name for check in checks if not check.passed]
    assert failed and failed == [check.name for check in checks if "refined" in check.name]


@pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
@pytest.mark.parametrize("run_checks", [check_build, check_kernels])
@pytest.mark.parametrize("method", ["pack", "join"])
def test_the_checks_notice_a_gated_bias_in_the_wrong_order(method, run_checks, monkeypatch):
    backend = make_backend(NATIVE[0])
    make = getattr(backend, method)

    def with_gate_and_up_swapped(*given, **named):
        arguments = inspect.signature(make).bind(*given, **named).arguments
        if arguments.get("gated") and arguments.get("bias") is not None:
            arguments["bias"] = arguments["bias"].view(2, -1).flip(0).flatten()
        return make(**arguments)

    monkeypatch.setattr(backend, method, with_gate_and_up_swapped)
    failed = [check.name for check in run_checks(backend) if not check.passed]
    (matmul,) = (name for name in failed if "experts" not in name)  # Experts have such biases too.
    assert "gated matmul" in matmul
