"""Finds a GGUF file's tensors by their Hugging Face names, and maps them. Needs no torch."""

import math
import re
from pathlib import Path

import numpy as np

from klpm.engine.errors import StartupError, require_shape
from klpm.engine.loading.gguf.header import GgufHeader, GgufTensor, read_gguf_header
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.families import Family
from klpm.kernels.quant.blocks import Blocks, BlockType

_END_MODULES = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "lm_head": "output",
}
_FUSED_MODULES = {"self_attn.qkv_proj": "attn_qkv", "mlp.gate_up_proj": "ffn_up"}


def layer_modules(family: Family) -> dict[str, str]:
    """The GGUF name of each module of a layer, by its Hugging Face name."""
    modules = {
        "input_layernorm": "attn_norm",
        "self_attn.o_proj": "attn_output",
        "mlp.down_proj": "ffn_down",
    }
    if family.has_fused_projections:
        modules |= _FUSED_MODULES
    else:
        modules |= {f"self_attn.{kind}_proj": f"attn_{kind}" for kind in "qkv"}
        modules |= {"mlp.gate_proj": "ffn_gate", "mlp.up_proj": "ffn_up"}
    if family.has_head_norms:
        modules |= {"self_attn.q_norm": "attn_q_norm", "self_attn.k_norm": "attn_k_norm"}
    if family.has_post_norms:
        modules |= {
            "post_attention_layernorm": "post_attention_norm",
            "pre_feedforward_layernorm": "ffn_norm",
            "post_feedforward_layernorm": "post_ffw_norm",
        }
    else:
        modules["post_attention_layernorm"] = "ffn_norm"
    return modules


def layer_tensor_names(family: Family) -> set[str]:
    """What the loader reads of each layer, without the prefix `blk.N.`."""
    names = {f"{module}.weight" for module in layer_modules(family).values()}
    if family.has_qkv_bias:
        names |= {"attn_q.bias", "attn_k.bias", "attn_v.bias"}
    return names


class GgufTensors:
    def __init__(self, path: Path, config: ModelConfig, header: GgufHeader | None = None) -> None:
        self._path = path
        self._tensors = (header or read_gguf_header(path)).tensors
        self._head_dim = config.head_dim
        self._is_interleaved = config.traits.is_interleaved_in_gguf
        self._modules = _END_MODULES | layer_modules(config.traits)

    @property
    def quantized_bits(self) -> float | None:
        """The bits of an average weight, if any tensor is quantized."""
        tensors = self._tensors.values()
        if all(_type_of(tensor).length == 1 for tensor in tensors):
            return None
        weights = sum(math.prod(tensor.shape) for tensor in tensors)
        return 8 * sum(tensor.num_bytes for tensor in tensors) / weights

    def quantized_matrices(self) -> list[tuple[str, tuple[int, ...]]]:
        """The Hugging Face name and the stored shape of each, in the file's order.

        Fused ones are left out, since the loader takes them apart.
        """
        modules = {stored: name for name, stored in self._modules.items()}
        matrices = [
            (_hugging_face_name(name, modules), tensor.shape)
            for name, tensor in self._tensors.items()
            if len(tensor.shape) == 2 and _type_of(tensor).length > 1
        ]
        fused = tuple(f"{module}.weight" for module in _FUSED_MODULES)
        return [(name, shape) for name, shape in matrices if not name.endswith(fused)]

    def map(self, name: str, shape: tuple[int, ...]) -> Blocks:
        """A vector is one row. Floats come as blocks too, of one value each."""
        stored_name = _gguf_name(name, self._modules)
        label = f"{stored_name} ({name})"
        tensor = self._tensors.get(stored_name)
        if tensor is None:
            raise StartupError(f"{self._path}: tensor {label} is missing")
        require_shape(self._path, label, tensor.shape, shape)
        rows = np.arange(math.prod(shape[:-1]))
        if self._is_interleaved and name.endswith(("q_proj.weight", "k_proj.weight")):
            # GGUF interleaves the two rotary halves of each head.
            rows = rows.reshape(-1, self._head_dim // 2, 2).swapaxes(1, 2).ravel()
        mapped = np.memmap(
            tensor.file,
            np.uint8,
            mode="r",
            offset=tensor.offset,
            shape=(len(rows), tensor.row_bytes),
        )
        return Blocks(
            name=label,
            type=_type_of(tensor),
            data=np.asarray(mapped),
            rows=rows,
            columns=range(shape[-1]),
        )


def _type_of(tensor: GgufTensor) -> BlockType:
    return BlockType.of_gguf(tensor.type.name)


def _hugging_face_name(name: str, modules: dict[str, str]) -> str:
    match = re.fullmatch(r"(?:blk\.(\d+)\.)?(.+)\.(weight|bias)", name)
    if not match:
        return name
    layer, module, suffix = match.groups()
    prefix = f"model.layers.{layer}." if layer else ""
    return f"{prefix}{modules.get(module, module)}.{suffix}"


def _gguf_name(name: str, modules: dict[str, str]) -> str:
    match = re.fullmatch(r"(?:model\.layers\.(\d+)\.)?(.+)\.(weight|bias)", name)
    if not match:
        return name
    layer, module, suffix = match.groups()
    prefix = f"blk.{layer}." if layer else ""
    return f"{prefix}{modules.get(module, module)}.{suffix}"
