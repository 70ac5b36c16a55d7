import os
from pathlib import Path

import pytest

# Tests share the cores, and threads that spin while they wait would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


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
