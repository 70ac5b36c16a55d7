"""Writes a GGUF file of a real model's shape from random blocks, to time engines on.

    python tests/benchmarks/make_gguf.py Llama-3.2-1B Q4_K_M LLAMA_CPP OUT.gguf

LLAMA_CPP is that project's source, whose test vocabularies supply the tokenizer. Each tensor has
the type that llama-quantize gives it. The model's text means nothing.
"""

import argparse
import math
import re
import zlib
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import gguf
import numpy as np

from klpm.engine.loading.config import config_from_values
from klpm.engine.loading.gguf.config import config_values
from klpm.engine.loading.gguf.header import GgufHeader, GgufStrings, GgufTensor, read_gguf_header
from klpm.kernels.seeded_inputs import random_blocks


class Model(NamedTuple):
    architecture: str
    vocabulary: str
    is_tied: bool
    metadata: dict[str, object]
    """Without the architecture's prefix."""


def sizes(*, layers, hidden, mlp, heads, kv_heads, head_dim):
    return {
        "block_count": layers,
        "context_length": 131_072,
        "embedding_length": hidden,
        "feed_forward_length": mlp,
        "attention.head_count": heads,
        "attention.head_count_kv": kv_heads,
        "attention.key_length": head_dim,
        "attention.value_length": head_dim,
        "attention.layer_norm_rms_epsilon": 1e-5,
        "rope.dimension_count": head_dim,
        "rope.freq_base": 500_000.0,
    }


MODELS = MappingProxyType(
    {
        "Llama-3.2-1B": Model(
            "llama",
            vocabulary="llama-bpe",
            is_tied=True,
            metadata=sizes(layers=16, hidden=2048, mlp=8192, heads=32, kv_heads=8, head_dim=64),
        ),
        "Llama-3.1-8B": Model(
            "llama",
            vocabulary="llama-bpe",
            is_tied=False,
            metadata=sizes(layers=32, hidden=4096, mlp=14_336, heads=32, kv_heads=8, head_dim=128),
        ),
        "Qwen3-30B-A3B": Model(
            "qwen3moe",
            vocabulary="qwen2",
            is_tied=False,
            metadata=sizes(layers=48, hidden=2048, mlp=6144, heads=32, kv_heads=4, head_dim=128)
            | {"expert_count": 128, "expert_used_count": 8, "expert_feed_forward_length": 768},
        ),
        "Qwen3.5-0.8B": Model(
            "qwen35",
            vocabulary="qwen35",
            is_tied=True,
            metadata=sizes(layers=24, hidden=1024, mlp=3584, heads=8, kv_heads=2, head_dim=256)
            | {
                "rope.dimension_count": 64,
                "rope.dimension_sections": [11, 11, 10, 0],
                "full_attention_interval": 4,
                "ssm.conv_kernel": 4,
                "ssm.state_size": 128,
                "ssm.group_count": 16,
                "ssm.time_step_rank": 16,
                "ssm.inner_size": 2048,
            },
        ),
    }
)


def tensor_shapes(model, metadata):
    """By their names in the file, as klpm's own tables declare them."""
    table = len(metadata["tokenizer.ggml.tokens"]), model.metadata["embedding_length"]
    ends = ["token_embd.weight"] if model.is_tied else ["token_embd.weight", "output.weight"]
    tensors = dict.fromkeys(ends, GgufTensor(table, gguf.GGMLQuantizationType.F32, Path(), 0))
    header = GgufHeader(metadata | {"general.architecture": model.architecture}, tensors)
    shapes = {}
    for tensor in config_from_values(*config_values(header)).stored_tensors():
        name, shape, *_ = (*tensor.gguf_holders, (tensor.gguf_name, tensor.shape))[0]
        shapes[name] = shape
    if model.is_tied:
        del shapes["output.weight"]
    return shapes


def gets_more_bits(layer, layers):
    """As in llama-quantize: the first and last eighth of the layers, and every third between."""
    return layer < layers // 8 or layer >= 7 * layers // 8 or (layer - layers // 8) % 3 == 2


def type_of(name, shape, model, quantization):
    if len(shape) == 1 or "ffn_gate_inp" in name or "conv1d" in name:
        return "F32"
    if quantization == "Q8_0":
        return "Q8_0"
    is_head = name == ("token_embd.weight" if model.is_tied else "output.weight")
    sensitive = re.match(r"blk\.(\d+)\.(attn_v|attn_qkv|ffn_down)", name)
    layers = model.metadata["block_count"]
    is_wider = is_head or (sensitive and gets_more_bits(int(sensitive[1]), layers))
    return "Q6_K" if is_wider else "Q4_K"


def random_tensor(name, shape, type_name):
    seed = zlib.crc32(name.encode())
    if name.endswith("ssm_a"):
        return -np.logspace(-3, 0, shape[0], dtype=np.float32)
    if len(shape) == 1:
        return np.ones(shape, np.float32)
    if type_name == "F32":
        return np.random.default_rng(seed).standard_normal(shape, np.float32) * shape[-1] ** -0.5
    return random_blocks(type_name, math.prod(shape[:-1]), shape[-1], seed).data


def tokenizer_metadata(file):
    return {
        key: list(value) if isinstance(value, GgufStrings) else value
        for key, value in read_gguf_header(file).metadata.items()
        if key.startswith("tokenizer.")
    }


def write(file, model, quantization, metadata):
    """Writes the tensors one at a time, so that only one is ever in memory."""
    writer = gguf.GGUFWriter(file, model.architecture)
    writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{quantization}"])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    for key, value in metadata.items():
        kind = gguf.GGUFValueType.get_type(value)
        writer.add_key_value(key, value, gguf.GGUFValueType.UINT32 if type(value) is int else kind)
    shapes = tensor_shapes(model, metadata)
    types = {name: type_of(name, shape, model, quantization) for name, shape in shapes.items()}
    for name, shape in shapes.items():
        kind = gguf.GGMLQuantizationType[types[name]]
        size = math.prod(gguf.quant_shape_to_byte_shape(shape, kind))
        # The shape counts weights, not bytes, unless the NumPy type is uint8.
        writer.add_tensor_info(name, shape, np.dtype(np.float32), size, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for name, shape in shapes.items():
        writer.write_tensor_data(random_tensor(name, shape, types[name]))
    writer.close()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("quantization", choices=("Q4_K_M", "Q8_0"))
    parser.add_argument("llama_cpp", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--layers", type=int, help="fewer than the model has, to fit in memory")
    arguments = parser.parse_args()
    model = MODELS[arguments.model]
    if arguments.layers:
        model = model._replace(metadata=model.metadata | {"block_count": arguments.layers})
    metadata = {f"{model.architecture}.{key}": value for key, value in model.metadata.items()}
    vocabulary = arguments.llama_cpp / "models" / f"ggml-vocab-{model.vocabulary}.gguf"
    write(
        arguments.output, model, arguments.quantization, metadata | tokenizer_metadata(vocabulary)
    )


if __name__ == "__main__":
    main()
