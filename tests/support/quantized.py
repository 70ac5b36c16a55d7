"""Random matrices in each quantized safetensors format, and a reader that takes one at a time.

The reader shares nothing with the engine's. It follows AutoAWQ, GPTQModel, compressed-tensors
and vLLM.
"""

import math
import shutil
from dataclasses import dataclass

import torch
from safetensors.torch import load_file, save_file

from support.models import edit_json

_AWQ_NIBBLE_ORDER = (0, 2, 4, 6, 1, 3, 5, 7)


@dataclass(frozen=True)
class Format:
    method: str
    """awq, gptq, gptq_v2, fp8, or a format of compressed-tensors."""
    bits: int = 8
    group: int = -1
    group_rows: int = 1
    per_tensor: bool = False
    symmetric: bool = True
    act_order: bool = False

    @property
    def is_float(self):
        return self.method in ("fp8", "float-quantized")

    @property
    def block(self):
        return [self.group_rows, self.group] if self.group_rows > 1 else None

    def config(self):
        sizes = {"bits": self.bits, "group_size": self.group}
        if self.method == "awq":
            return {"quant_method": "awq", "version": "GEMM", "zero_point": True} | sizes
        if self.method.startswith("gptq"):
            settings = {"checkpoint_format": self.method, "desc_act": self.act_order}
            return {"quant_method": "gptq", "sym": self.symmetric} | settings | sizes
        if self.method == "fp8":
            return {"quant_method": "fp8", "weight_block_size": self.block}
        group = {"targets": ["Linear"], "weights": self.weight_scheme()}
        return {
            "quant_method": "compressed-tensors",
            "format": self.method,
            "config_groups": {"group_0": group},
            "ignore": ["lm_head"],
        }

    def weight_scheme(self):
        if self.block:
            strategy = {"strategy": "block", "block_structure": self.block}
        elif self.group > 0:
            strategy = {"strategy": "group", "group_size": self.group}
        else:
            strategy = {"strategy": "tensor" if self.per_tensor else "channel"}
        return strategy | {
            "num_bits": self.bits,
            "type": "float" if self.is_float else "int",
            "symmetric": self.symmetric,
            "actorder": "group" if self.act_order else None,
        }


def random_module(format, outputs, inputs, seed=0):
    """The tensors of one module, by the last part of their names."""
    generator = torch.Generator().manual_seed(seed)

    def integers(dtype, *shape):
        limits = torch.iinfo(dtype)
        return torch.randint(limits.min, limits.max + 1, shape, generator=generator).to(dtype)

    def words(count):
        return math.ceil(count * format.bits / 32)

    size = format.group if format.group > 0 else inputs
    groups = math.ceil(inputs / size)
    shape = (1,) if format.per_tensor else (math.ceil(outputs / format.group_rows), groups)
    scales = (1 + torch.rand(shape, generator=generator)) * 2 / 2**format.bits / inputs**0.5
    columns = torch.randperm(inputs, generator=generator) if format.act_order else range(inputs)
    g_idx = torch.tensor([int(column) // size for column in columns], dtype=torch.int32)

    if format.method in ("awq", "gptq", "gptq_v2"):
        zeros = integers(torch.int32, groups, words(outputs))
        if format.symmetric:
            middle = 2 ** (format.bits - 1) - (format.method == "gptq")
            zeros.view(torch.uint8).fill_(middle * 0x11 if format.bits == 4 else middle)
        tensors = {"scales": scales.T.contiguous().half(), "qzeros": zeros}
        if format.method == "awq":
            return tensors | {"qweight": integers(torch.int32, inputs, words(outputs))}
        return tensors | {"qweight": integers(torch.int32, words(inputs), outputs), "g_idx": g_idx}

    if format.is_float:
        weight = (64 * torch.randn(outputs, inputs, generator=generator)).to(torch.float8_e4m3fn)
        tensors = {"weight": weight, "input_scale": torch.tensor(0.5)}
        if format.method == "fp8":
            name = "weight_scale_inv" if format.block else "weight_scale"
            return tensors | {name: scales[0] if format.per_tensor else scales}
    elif format.method == "pack-quantized":
        tensors = {
            "weight_packed": integers(torch.int32, outputs, words(inputs)),
            "weight_shape": torch.tensor([outputs, inputs]),
        }
        if not format.symmetric:
            tensors["weight_zero_point"] = integers(torch.int32, words(outputs), groups)
    else:
        tensors = {"weight": integers(torch.int8, outputs, inputs)}
        if not format.symmetric:
            tensors["weight_zero_point"] = integers(torch.int8, *shape)
    if format.act_order:
        tensors["weight_g_idx"] = g_idx
    return tensors | {"weight_scale": scales.bfloat16()}


def read_module(format, tensors, outputs, inputs):
    stored = {name: tensor.tolist() for name, tensor in tensors.items()}
    per_word, size = 32 // format.bits, format.group if format.group > 0 else inputs
    g_idx = stored.get("g_idx") or stored.get("weight_g_idx") or [i // size for i in range(inputs)]

    def field(word, index):
        return (word >> (format.bits * (index % per_word))) % 2**format.bits

    def awq(row, column, group):
        nibble = _AWQ_NIBBLE_ORDER.index(row % 8)
        code = field(stored["qweight"][column][row // 8], nibble)
        zero = field(stored["qzeros"][group][row // 8], nibble)
        return (code - zero) * stored["scales"][group][row]

    def gptq(row, column, group):
        code = field(stored["qweight"][column // per_word][row], column)
        zero = field(stored["qzeros"][group][row // per_word], row)
        if format.method == "gptq":
            zero = (zero + 1) % 2**format.bits
        return (code - zero) * stored["scales"][group][row]

    def packed(row, column, group):
        code = field(stored["weight_packed"][row][column // per_word], column)
        zero = 2 ** (format.bits - 1)
        if not format.symmetric:
            zero = field(stored["weight_zero_point"][row // per_word][group], row)
        return (code - zero) * stored["weight_scale"][row][group]

    def unpacked(row, column, group):
        def parameter(name):
            if format.per_tensor:
                return tensors[name].item()
            return stored[name][row // format.group_rows][group]

        zero = 0 if format.symmetric else parameter("weight_zero_point")
        scale = parameter("weight_scale" if "weight_scale" in stored else "weight_scale_inv")
        return (stored["weight"][row][column] - zero) * scale

    readers = {"awq": awq, "gptq": gptq, "gptq_v2": gptq, "pack-quantized": packed}
    weight = readers.get(format.method, unpacked)
    return torch.tensor([[weight(o, i, g_idx[i]) for i in range(inputs)] for o in range(outputs)])


def save_quantized(original, folder, format, skip=()):
    """Copies a model twice, with new projections: quantized, and as the floats they stand for."""
    quantized = load_file(original / "model.safetensors")
    expanded = dict(quantized)
    for seed, name in enumerate(sorted(expanded)):
        module = name.removesuffix(".weight")
        if module.endswith("_proj") and not module.endswith(skip):
            shape = quantized.pop(name).shape
            tensors = random_module(format, *shape, seed)
            quantized |= {f"{module}.{part}": tensor for part, tensor in tensors.items()}
            expanded[name] = read_module(format, tensors, *shape)
    for name, tensors in (("quantized", quantized), ("expanded", expanded)):
        shutil.copytree(original, folder / name)
        save_file(tensors, folder / name / "model.safetensors", {"format": "pt"})
    edit_json(folder / "quantized" / "config.json", quantization_config=format.config())
    return folder / "quantized", folder / "expanded"


def store_experts_in_mxfp4(folder):
    """Gives a gpt-oss folder random experts in that format, and returns them by transformers."""
    from transformers.integrations.mxfp4 import convert_moe_packed_tensors

    tensors, expanded = load_file(folder / "model.safetensors"), {}
    generator = torch.Generator().manual_seed(0)
    for name in [name for name in tensors if name.endswith(("gate_up_proj", "down_proj"))]:
        experts, inputs, outputs = tensors.pop(name).shape
        groups = experts, outputs, inputs // 32
        blocks = torch.randint(256, (*groups, 16), dtype=torch.uint8, generator=generator)
        scales = torch.randint(121, 125, groups, dtype=torch.uint8, generator=generator)
        tensors |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
        expanded[name] = convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)
    save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})
    edit_json(folder / "config.json", quantization_config={"quant_method": "mxfp4"})
    return expanded
