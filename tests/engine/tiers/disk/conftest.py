import pytest
import torch

from support.oracle import load_oracle
from support.stored import PROMPT, always_load


@pytest.fixture(autouse=True)
def _always_load(monkeypatch):
    always_load(monkeypatch)


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def reply(tiny_model):
    """What transformers answers to PROMPT."""
    oracle, tokens = load_oracle(tiny_model), list(PROMPT)
    for _ in range(4):
        tokens.append(int(oracle(torch.tensor([tokens])).logits[0, -1].argmax()))
    return tokens[len(PROMPT) :]


@pytest.fixture
def complaints(caplog):
    """A function that gives the warnings about the disk so far."""
    return lambda: [message for message in caplog.messages if "KV cache file" in message]
