"""Finds the tensors of a checkpoint that belong to the forward pass, but that nothing reads.

Tensors outside it are harmless, and transformers skips them too: an image encoder, a value head
from training, or layers past `num_hidden_layers`.
"""

import re
from collections.abc import Iterable

from klpm.engine.model.config import ModelConfig
from klpm.engine.model.families import Family

_IN_LAYER = re.compile(r"model\.layers\.(\d{1,9})\.(.+)")
_END_BIASES = ("model.embed_tokens.bias", "model.norm.bias", "lm_head.bias")
_HARMLESS = re.compile(r".*\.(rotary_emb\..+|(q|k|v|kv|prob)_(scale|zero_point)|_extra_state)")
"""Rotary tables, which follow from the config, and the scales for another engine's KV cache."""


def unread_tensors(names: Iterable[str], config: ModelConfig) -> list[str]:
    modules = _layer_modules(config.traits)
    biases = [f"self_attn.{kind}_proj.bias" for kind in "qkv" if config.traits.has_qkv_bias]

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


def _layer_modules(family: Family) -> list[str]:
    modules = ["input_layernorm", "post_attention_layernorm", "self_attn.o_proj", "mlp.down_proj"]
    if family.has_fused_projections:
        modules += ["self_attn.qkv_proj", "mlp.gate_up_proj"]
    else:
        modules += [f"self_attn.{kind}_proj" for kind in "qkv"] + ["mlp.gate_proj", "mlp.up_proj"]
    if family.has_head_norms:
        modules += ["self_attn.q_norm", "self_attn.k_norm"]
    if family.has_post_norms:
        modules += ["pre_feedforward_layernorm", "post_feedforward_layernorm"]
    return modules
