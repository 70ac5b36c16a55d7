import os
import signal
from pathlib import Path

import pytest

# Tests share the cores, and threads that spin while they wait would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# Only the `demo_model` fixture reaches the hub. Tests of downloads use a loopback server.
os.environ["HF_HUB_OFFLINE"] = "1"
# What the user's own cache holds must not decide which weights the tests get.
os.environ["KLPM_CACHE"] = str(Path(__file__).parents[1] / "build" / "test-models")

KERNEL_TESTS = Path(__file__).parent / "kernels"


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run only the kernels' tests, on a GPU")


def pytest_configure(config):
    # A script's background job ignores SIGINT, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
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
def demo_model() -> None:
    """Fetches the default model, so that klpm can start offline without a model's name."""
    from support.demo import fetch_demo_model

    fetched = fetch_demo_model()
    if "the download failed" in fetched.stderr:
        pytest.skip(fetched.stderr.splitlines()[-1])
    assert fetched.returncode == 0, fetched.stderr


@pytest.fixture(scope="session")
def demo_gguf() -> Path:
    """A Q4_1 copy of the demo model."""
    from support.demo import fetch_demo_gguf

    return fetch_demo_gguf()
