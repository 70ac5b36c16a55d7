"""The model shapes that kernels are timed and compiled for."""

import json
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple


class Shape(NamedTuple):
    hidden: int
    mlp: int
    heads: int
    kv_heads: int
    head_dim: int
    vocab: int
    has_sinks: bool = False

    def write_config(self, folder: Path, layers: int, context: int) -> None:
        """Makes `folder` a Llama model that `--load-format dummy` can load."""
        config = {
            "model_type": "llama",
            "vocab_size": self.vocab,
            "hidden_size": self.hidden,
            "intermediate_size": self.mlp,
            "num_hidden_layers": layers,
            "num_attention_heads": self.heads,
            "num_key_value_heads": self.kv_heads,
            "head_dim": self.head_dim,
            "max_position_embeddings": context,
        }
        (folder / "config.json").write_text(json.dumps(config))


SHAPES = MappingProxyType(
    {
        "Llama-3.2-1B": Shape(
            hidden=2048, mlp=8192, heads=32, kv_heads=8, head_dim=64, vocab=128_256
        ),
        "Llama-3.1-8B": Shape(
            hidden=4096, mlp=14_336, heads=32, kv_heads=8, head_dim=128, vocab=128_256
        ),
        "Gemma-3-4B": Shape(
            hidden=2560, mlp=10_240, heads=8, kv_heads=4, head_dim=256, vocab=262_208
        ),
        # Its layers without a window.
        "Gemma-4-31B": Shape(
            hidden=5376, mlp=21_504, heads=32, kv_heads=4, head_dim=512, vocab=262_144
        ),
        "gpt-oss-20b": Shape(
            hidden=2880, mlp=2880, heads=64, kv_heads=8, head_dim=64, vocab=201_088, has_sinks=True
        ),
    }
)
