import pytest

from klpm.kernels.checks import check_kernels
from klpm.kernels.interface import Backend
from support.backends import NATIVE, make_backend

NOT_KERNELS = {"pack", "new_cache", "capture", "deferred"}
KERNELS = sorted({name for name in vars(Backend) if not name.startswith("_")} - NOT_KERNELS)


@pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_checks_notice_any_kernel_that_does_nothing(kernel, monkeypatch):
    backend = make_backend(NATIVE[0])
    assert all(check.passed for check in check_kernels(backend))
    monkeypatch.setattr(backend, kernel, lambda *_, **__: None)
    assert not all(check.passed for check in check_kernels(backend))
