"""How many bytes of a quantized model's files a step has to read."""

import json
from pathlib import Path

from gguf import GGML_QUANT_SIZES

from klpm.engine.errors import StartupError
from klpm.engine.loading.gguf.header import read_gguf_header
from klpm.engine.loading.sources.source import read_shard_index, weight_files
from klpm.engine.model.config import ModelConfig


def quantized_bytes_per_step(path: Path, config: ModelConfig) -> int | None:
    """None if the model is not quantized. An embedding is read whole only if it is the head."""
    if path.is_dir():
        if not config.quantization:
            return None
        sizes: dict[str, int] = {}
        for file in weight_files(read_shard_index(path)):
            sizes |= _safetensors_sizes(path / file)
        unread = "lm_head." if config.tie_word_embeddings else "model.embed_tokens."
    else:
        tensors = read_gguf_header(path).tensors
        block_lengths = {GGML_QUANT_SIZES[tensor.type][0] for tensor in tensors.values()}
        if block_lengths == {1}:
            return None
        sizes = {name: tensor.num_bytes for name, tensor in tensors.items()}
        unread = "output." if config.tie_word_embeddings else "token_embd."
    return sum(size for name, size in sizes.items() if not name.startswith(unread))


def _safetensors_sizes(file: Path) -> dict[str, int]:
    """From the header, which is JSON after its own length. The library does not tell sizes."""
    try:
        with file.open("rb") as stream:
            length = min(int.from_bytes(stream.read(8), "little"), file.stat().st_size)
            header = json.loads(stream.read(length))
        header.pop("__metadata__", None)
        return {name: len(range(*entry["data_offsets"])) for name, entry in header.items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StartupError(f"{file} is missing or not a safetensors file") from None
