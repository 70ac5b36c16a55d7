"""Writes a GGUF file of a real model's shape from random blocks, to time engines on.

    python tests/benchmarks/make_gguf.py Llama-3.2-1B Q4_K_M VOCABULARY.gguf OUT.gguf

The tokenizer is copied from VOCABULARY.gguf, such as llama.cpp's models/ggml-vocab-llama-bpe.gguf.
Each tensor has the type that llama-quantize gives it. The model's text means nothing.
"""

import argparse
import math
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import gguf
import numpy as np

from klpm.engine.loading.gguf.header import GgufStrings, read_gguf_header
from klpm.kernels.seeded_inputs import random_blocks
from klpm.scripts.bench.shapes import SHAPES, Shape

CONTEXT = 131_072
ROPE_THETA = 500_000.0


class Stack(NamedTuple):
    layers: int
    tied_head: bool


STACKS = MappingProxyType(
    {
        "Llama-3.2-1B": Stack(layers=16, tied_head=True),
        "Llama-3.1-8B": Stack(layers=32, tied_head=False),
    }
)


class Weight(NamedTuple):
    name: str
    type: str
    shape: tuple[int, ...]


def gets_more_bits(layer: int, layers: int) -> bool:
    """As in llama-quantize: the first and last eighth of the layers, and every third between."""
    return layer < layers // 8 or layer >= 7 * layers // 8 or (layer - layers // 8) % 3 == 2


def weights_of(shape: Shape, stack: Stack, quantization: str) -> list[Weight]:
    usual, wider = ("Q4_K", "Q6_K") if quantization == "Q4_K_M" else ("Q8_0", "Q8_0")
    hidden, table = shape.hidden, (shape.vocab, shape.hidden)
    query_width, kv_width = shape.heads * shape.head_dim, shape.kv_heads * shape.head_dim
    weights = [
        Weight("token_embd", wider if stack.tied_head else usual, table),
        Weight("output_norm", "F32", (hidden,)),
    ]
    if not stack.tied_head:
        weights.append(Weight("output", wider, table))
    for layer in range(stack.layers):
        sensitive = wider if gets_more_bits(layer, stack.layers) else usual
        weights += [
            Weight(f"blk.{layer}.attn_norm", "F32", (hidden,)),
            Weight(f"blk.{layer}.attn_q", usual, (query_width, hidden)),
            Weight(f"blk.{layer}.attn_k", usual, (kv_width, hidden)),
            Weight(f"blk.{layer}.attn_v", sensitive, (kv_width, hidden)),
            Weight(f"blk.{layer}.attn_output", usual, (hidden, query_width)),
            Weight(f"blk.{layer}.ffn_norm", "F32", (hidden,)),
            Weight(f"blk.{layer}.ffn_gate", usual, (shape.mlp, hidden)),
            Weight(f"blk.{layer}.ffn_up", usual, (shape.mlp, hidden)),
            Weight(f"blk.{layer}.ffn_down", sensitive, (hidden, shape.mlp)),
        ]
    return weights


def add_config(writer: gguf.GGUFWriter, shape: Shape, stack: Stack) -> None:
    writer.add_vocab_size(shape.vocab)
    writer.add_block_count(stack.layers)
    writer.add_context_length(CONTEXT)
    writer.add_embedding_length(shape.hidden)
    writer.add_feed_forward_length(shape.mlp)
    writer.add_head_count(shape.heads)
    writer.add_head_count_kv(shape.kv_heads)
    writer.add_key_length(shape.head_dim)
    writer.add_value_length(shape.head_dim)
    writer.add_rope_dimension_count(shape.head_dim)
    writer.add_rope_freq_base(ROPE_THETA)
    writer.add_layer_norm_rms_eps(1e-5)


def copy_tokenizer(writer: gguf.GGUFWriter, vocabulary: Path, size: int) -> None:
    metadata = {
        key: list(value) if isinstance(value, GgufStrings) else value
        for key, value in read_gguf_header(vocabulary).metadata.items()
    }
    if len(metadata.get("tokenizer.ggml.tokens", ())) != size:
        raise SystemExit(f"{vocabulary} must have {size} tokens")
    for key, value in metadata.items():
        if not key.startswith("tokenizer."):
            continue
        if type(value) is int:
            writer.add_uint32(key, value)
        else:
            writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))


def write_tensors(writer: gguf.GGUFWriter, weights: list[Weight]) -> None:
    """Writes the tensors one at a time, so that only one is ever in memory."""
    for weight in weights:
        kind = gguf.GGMLQuantizationType[weight.type]
        size = math.prod(gguf.quant_shape_to_byte_shape(weight.shape, kind))
        # The shape counts weights, not bytes, unless the NumPy type is uint8.
        writer.add_tensor_info(
            f"{weight.name}.weight", weight.shape, np.dtype(np.float32), size, raw_dtype=kind
        )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for seed, weight in enumerate(weights):
        if weight.type == "F32":
            writer.write_tensor_data(np.ones(weight.shape, np.float32))
        else:
            outputs, inputs = weight.shape
            writer.write_tensor_data(random_blocks(weight.type, outputs, inputs, seed).data)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", choices=STACKS)
    parser.add_argument("quantization", choices=("Q4_K_M", "Q8_0"))
    parser.add_argument("vocabulary", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    shape, stack = SHAPES[arguments.model], STACKS[arguments.model]
    writer = gguf.GGUFWriter(arguments.output, "llama")
    writer.add_name(f"random {arguments.model}")
    writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{arguments.quantization}"])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    add_config(writer, shape, stack)
    copy_tokenizer(writer, arguments.vocabulary, shape.vocab)
    write_tensors(writer, weights_of(shape, stack, arguments.quantization))
    writer.close()


if __name__ == "__main__":
    main()
