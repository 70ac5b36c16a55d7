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
    vocab_size: int = 0
    """If the real one is larger than the vocabulary's."""
    telling_tensors: tuple[str, ...] = ()
    """Those whose presence says what the metadata does not."""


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


def gemma4(*, period, layers, window, shared=0, layer_inputs=0, **rest):
    return sizes(layers=layers, head_dim=512, **rest) | {
        "attention.sliding_window": window,
        "attention.sliding_window_pattern": [(i + 1) % period > 0 for i in range(layers)],
        "attention.shared_kv_layers": shared,
        "embedding_length_per_layer_input": layer_inputs,
        "attention.key_length_swa": 256,
        "attention.value_length_swa": 256,
        "rope.dimension_count_swa": 256,
        "rope.freq_base_swa": 10_000.0,
        "final_logit_softcapping": 30.0,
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
        "Gemma-4-26B-A4B": Model(
            "gemma4",
            vocabulary="gemma-4",
            is_tied=True,
            metadata=gemma4(
                period=6,
                layers=30,
                window=1024,
                hidden=2816,
                mlp=2112,
                heads=16,
                kv_heads=[8, 8, 8, 8, 8, 2] * 5,
            )
            | {"expert_count": 128, "expert_used_count": 8, "expert_feed_forward_length": 704},
            telling_tensors=("blk.5.attn_k.weight",),
        ),
        "Gemma-4-E2B": Model(
            "gemma4",
            vocabulary="gemma-4",
            is_tied=True,
            metadata=gemma4(
                period=5,
                layers=35,
                window=512,
                shared=20,
                layer_inputs=256,
                hidden=1536,
                mlp=[6144] * 15 + [12_288] * 20,
                heads=8,
                kv_heads=1,
            ),
        ),
        "gpt-oss-20b": Model(
            "gpt-oss",
            vocabulary="qwen2",
            vocab_size=201_088,
            is_tied=False,
            metadata=sizes(layers=24, hidden=2880, mlp=2880, heads=64, kv_heads=8, head_dim=64)
            | {"expert_count": 32, "expert_used_count": 4, "expert_feed_forward_length": 2880}
            | {"attention.sliding_window": 128},
        ),
    }
)


def tensor_shapes(model, metadata):
    """By their names in the file, as klpm's own tables declare them."""
    table = len(metadata["tokenizer.ggml.tokens"]), model.metadata["embedding_length"]
    ends = ["token_embd.weight"] if model.is_tied else ["token_embd.weight", "output.weight"]
    ends += model.telling_tensors
    tensors = dict.fromkeys(ends, GgufTensor(table, gguf.GGMLQuantizationType.F32, Path(), 0))
    header = GgufHeader(metadata | {"general.architecture": model.architecture}, tensors)
    shapes = {}
    config = config_from_values(*config_values(header))
    for tensor in config.stored_tensors() + config.idle_tensors():
        name, shape, *_ = (*tensor.gguf_holders, (tensor.gguf_name, tensor.shape))[0]
        shapes[name] = shape
    if model.architecture == "gemma4":
        shapes["rope_freqs.weight"] = (config.heads.size // 2,)
    if model.is_tied:
        del shapes["output.weight"]
    return shapes


def gets_more_bits(layer, layers):
    """As in llama-quantize: the first and last eighth of the layers, and every third between."""
    return layer < layers // 8 or layer >= 7 * layers // 8 or (layer - layers // 8) % 3 == 2


def type_of(name, shape, model, quantization):
    if len(shape) == 1 or "ffn_gate_inp" in name or "conv1d" in name or name.endswith("bias"):
        return "F32"
    if name == "per_layer_model_proj.weight":
        return "F16"
    if quantization != "Q4_K_M":
        return "MXFP4" if quantization == "MXFP4_MOE" and "_exps" in name else "Q8_0"
    is_head = name == ("token_embd.weight" if model.is_tied else "output.weight")
    sensitive = re.match(r"blk\.(\d+)\.(attn_v|attn_qkv|ffn_down)", name)
    layers = model.metadata["block_count"]
    is_wider = is_head or (sensitive and gets_more_bits(int(sensitive[1]), layers))
    if shape[-1] % 256:
        return "Q8_0" if is_wider else "Q5_0"
    return "Q6_K" if is_wider else "Q4_K"


def random_tensor(name, shape, type_name):
    seed = zlib.crc32(name.encode())
    if name.endswith("ssm_a"):
        return -np.logspace(-3, 0, shape[0], dtype=np.float32)
    if len(shape) == 1 and not name.endswith("bias"):
        # Keys are small in Gemma 4, which scales no scores.
        return np.full(shape, 0.1 if "attn_k_norm" in name else 1, np.float32)
    if type_name in ("F32", "F16"):
        values = np.random.default_rng(seed).standard_normal(shape) * shape[-1] ** -0.5
        return values.astype(np.float32 if type_name == "F32" else np.float16)
    return random_blocks(type_name, math.prod(shape[:-1]), shape[-1], seed).data


def tokenizer_metadata(file, size):
    metadata = {
        key: list(value) if isinstance(value, GgufStrings) else value
        for key, value in read_gguf_header(file).metadata.items()
        if key.startswith("tokenizer.")
    }
    padding = range(len(metadata["tokenizer.ggml.tokens"]), size)
    metadata["tokenizer.ggml.tokens"] += [f"[PAD{index}]" for index in padding]
    metadata["tokenizer.ggml.token_type"] += [int(gguf.TokenType.UNUSED)] * len(padding)
    return metadata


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
    parser.add_argument("quantization", choices=("Q4_K_M", "Q8_0", "MXFP4_MOE"))
    parser.add_argument("llama_cpp", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--layers", type=int, help="fewer than the model has, to fit in memory")
    arguments = parser.parse_args()
    model = MODELS[arguments.model]
    if arguments.layers:
        cut = {
            key: value[: arguments.layers]
            for key, value in model.metadata.items()
            if isinstance(value, list) and len(value) == model.metadata["block_count"]
        }
        model = model._replace(metadata=model.metadata | cut | {"block_count": arguments.layers})
    metadata = {f"{model.architecture}.{key}": value for key, value in model.metadata.items()}
    vocabulary = arguments.llama_cpp / "models" / f"ggml-vocab-{model.vocabulary}.gguf"
    metadata |= tokenizer_metadata(vocabulary, model.vocab_size)
    write(arguments.output, model, arguments.quantization, metadata)


if __name__ == "__main__":
    main()
