import os
from pathlib import Path

import pytest

# Tests share the cores, and threads that spin while they wait would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# No test may reach the real hub. Those of downloads turn this off, for a loopback server.
os.environ["HF_HUB_OFFLINE"] = "1"

KERNEL_TESTS = Path(__file__).parent / "kernels"


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run only the kernels' tests, on a GPU")


def pytest_configure(config):
    # Most tests leave the device on auto, and expect the CPU's backend and any number of ranks.
    # The servers and ranks that they start inherit the variable.
    if not config.getoption("--gpu"):
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
        return
    import torch

    if not torch.cuda.is_available():
        raise pytest.UsageError("--gpu: torch can use no GPU here; `klpm doctor` says why")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--gpu"):
        items[:] = [item for item in items if item.path.is_relative_to(KERNEL_TESTS)]


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory) -> Path:
    """A folder that tests share: copy it before changing it."""
    # Imported here, so that tests which need no model start without torch.
    from support.models import save_tiny_llama

    return save_tiny_llama(tmp_path_factory.mktemp("tiny-llama"))


@pytest.fixture(scope="session")
def demo_model() -> Path:
    """The demo GGUF file, fetched into the user's cache on first use."""
    from klpm.engine.loading.demo import fetch_demo_model

    return fetch_demo_model()
