"""Finds the tensors of a checkpoint that belong to the forward pass, but that nothing reads.

Tensors outside it are harmless, and transformers skips them too: an image encoder, a value head
from training, or layers past `num_hidden_layers`.
"""

import re
from collections.abc import Iterable

from klpm.engine.loading.gguf.tensors import layer_modules
from klpm.engine.model.config import ModelConfig

_IN_LAYER = re.compile(r"model\.layers\.(\d{1,9})\.(.+)")
_END_BIASES = ("model.embed_tokens.bias", "model.norm.bias", "lm_head.bias")
_QKV_BIASES = ("self_attn.q_proj.bias", "self_attn.k_proj.bias", "self_attn.v_proj.bias")
_HARMLESS = re.compile(r".*\.(rotary_emb\..+|(q|k|v|kv|prob)_(scale|zero_point)|_extra_state)")
"""Rotary tables, which follow from the config, and the scales for another engine's KV cache."""


def unread_tensors(names: Iterable[str], config: ModelConfig) -> list[str]:
    modules = layer_modules(config.traits).keys()
    biases = _QKV_BIASES if config.traits.has_qkv_bias else ()

    def is_unread(name: str) -> bool:
        match = _IN_LAYER.fullmatch(name)
        if not match:
            return name in _END_BIASES
        layer, part = int(match[1]), match[2]
        if layer >= config.num_layers or _HARMLESS.fullmatch(name):
            return False
        if part.endswith(".bias"):
            return part not in biases
        # A quantized module has several tensors, which its layout accounts for.
        return "lora_" in part or not any(part.startswith(f"{module}.") for module in modules)

    return sorted(filter(is_unread, names))
