import pytest

from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.models import save_as_gguf


@pytest.fixture(scope="session")
def tokenizer(tiny_model):
    return load_tokenizer(tiny_model)


@pytest.fixture(scope="session")
def sentencepiece_gguf(tiny_model, tmp_path_factory):
    """A vocabulary laid out like Llama 2's. As in old files, it has no BOS flag."""
    words = ["▁red", "▁green", "▁blue", "▁▁"]
    pieces = ["ee", "re", *(word[:n] for word in words for n in range(2, len(word) + 1))]
    pieces += sorted(set("".join(words)))
    tokens = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
    metadata = {
        "tokenizer.ggml.model": "llama",
        "tokenizer.ggml.tokens": tokens,
        "tokenizer.ggml.scores": [-float(i) for i in range(len(tokens))],
        "tokenizer.ggml.token_type": [2, 3, 3] + [6] * 256 + [1] * len(pieces),
        "tokenizer.ggml.unknown_token_id": 0,
        "tokenizer.ggml.merges": None,
        "tokenizer.ggml.add_bos_token": None,
    }
    file = tmp_path_factory.mktemp("sentencepiece") / "model.gguf"
    return save_as_gguf(tiny_model, file, metadata=metadata)


@pytest.fixture(scope="session")
def sentencepiece(sentencepiece_gguf):
    return load_tokenizer(sentencepiece_gguf)
