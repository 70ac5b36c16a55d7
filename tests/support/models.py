"""Small random Llama models, saved as a Hugging Face folder or as a GGUF file."""

import json
from pathlib import Path

import gguf
import numpy as np
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoConfig, AutoModelForCausalLM

from klpm.kernels.quant.blocks import Blocks

UNK_ID, BOS_ID, EOS_ID = 0, 1, 2
SPECIAL_TOKENS = ("<unk>", "<s>", "</s>", "<|turn|>")
CHAT_TEMPLATE = (
    "{{ bos_token }}{% for message in messages %}"
    "<|turn|>{{ message['role'] }}\n{{ message['content'] }}{{ eos_token }}"
    "{% endfor %}{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
_WORDS = (
    "Ġthe Ġred Ġgreen Ġblue user assistant system Hello Ġworld Ġand Ġof Ġis Ġcapital ĠFrance 123"
)
_GGUF_ARCHITECTURES = {
    "mistral": "llama",
    "mixtral": "llama",
    "qwen3_moe": "qwen3moe",
    "qwen3_5_text": "qwen35",
    "qwen3_5_moe_text": "qwen35moe",
    "ministral": "llama",
    "ministral3": "mistral3",
    "gemma3_text": "gemma3",
}


def save_tiny_llama(folder, *, seed=0, tokenizer=True, family="llama", **overrides) -> Path:
    """`overrides` go to the config. An integer `tokenizer` is its number of tokens."""
    folder = Path(folder)
    defaults = {
        "vocab_size": 320,
        "hidden_size": 64,
        "intermediate_size": 160,
        "num_hidden_layers": 2,
        # 8 and 2, as a group size equal to the KV head count hides mix-ups of the two.
        "num_attention_heads": 8,
        "num_key_value_heads": 2,
        "max_position_embeddings": 512,
        "bos_token_id": BOS_ID,
        "eos_token_id": EOS_ID,
    }
    if family in ("phi3", "smollm3", "ministral3"):
        defaults["pad_token_id"] = None  # Theirs is outside a tiny vocabulary.
    if family == "gemma4_text":
        defaults["vocab_size_per_layer_input"] = (defaults | overrides)["vocab_size"]
    config = AutoConfig.for_model(family, **defaults | overrides)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        model = AutoModelForCausalLM.from_config(config)
        torch.manual_seed(seed)
        scalars = [(name, x) for name, x in model.named_buffers() if "layer_scalar" in name]
        for name, weight in [*model.named_parameters(), *scalars]:
            if "gemma4" in family and "k_norm" in name:
                weight.uniform_(0.1, 0.3)  # It has the scale of the scores, as in the real models.
            elif name.endswith("gate_up_proj_bias"):
                weight.normal_(0, 4)  # So that some values are clamped.
            elif name.endswith("A_log"):
                weight.uniform_(-6, 0)  # So that some heads remember the start of a long prompt.
            elif weight.ndim == 1:
                weight.uniform_(0.5, 1.5)
            else:
                # transformers' 0.02 gives uniform attention and near ties between logits.
                gain = 1
                if "lm_head" in name:
                    gain = 3
                elif "self_attn" in name:
                    gain = 1.5
                weight.normal_(0, gain * weight.shape[-1] ** -0.5)
    model.save_pretrained(folder)
    if tokenizer:
        save_tiny_tokenizer(folder, config.vocab_size if tokenizer is True else tokenizer)
    return folder


def save_tiny_embedder(folder, *, tied=True, **overrides) -> Path:
    """As Qwen3-Embedding ships: no prefix, no head, and a tokenizer that appends its EOS."""
    shape = {"family": "qwen3", "head_dim": 16, "tie_word_embeddings": tied}
    folder = save_tiny_llama(folder, **shape | overrides)
    AutoModelForCausalLM.from_pretrained(folder).model.save_pretrained(folder / "base")
    for name in ("model.safetensors", "config.json"):
        (folder / "base" / name).replace(folder / name)
    backend = Tokenizer.from_file(str(folder / "tokenizer.json"))
    backend.post_processor = processors.TemplateProcessing(
        single="$A </s>", special_tokens=[("</s>", EOS_ID)]
    )
    backend.save(str(folder / "tokenizer.json"))
    return folder


def save_tiny_tokenizer(folder, size=320) -> Path:
    """Byte-level BPE with exactly `size` tokens. It adds BOS, and so does its chat template."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    vocab = {token: i for i, token in enumerate([*SPECIAL_TOKENS, *alphabet][:size])}
    pairs = [(word[:i], word[i]) for word in _WORDS.split() for i in range(1, len(word))]
    pairs += [(left, right) for left in alphabet for right in alphabet[:94]]
    merges = []
    for left, right in pairs:
        if len(vocab) < size and left + right not in vocab:
            vocab[left + right] = len(vocab)
            merges.append((left, right))
    backend = Tokenizer(models.BPE(vocab, merges))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.post_processor = processors.TemplateProcessing(
        single="<s> $A", special_tokens=[("<s>", BOS_ID)]
    )
    backend.add_special_tokens(list(SPECIAL_TOKENS))
    folder = Path(folder)
    backend.save(str(folder / "tokenizer.json"))
    settings = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": "<s>",
        "eos_token": "</s>",
        "chat_template": CHAT_TEMPLATE,
    }
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return folder


def edit_json(file, **changes) -> None:
    """Sets keys of a JSON object on disk. The value `...` removes a key."""
    values = json.loads(Path(file).read_text()) | changes
    Path(file).write_text(json.dumps({k: v for k, v in values.items() if v is not ...}))


def save_as_gguf(
    folder, file, *, quantization="F32", metadata=None, tensors=None, tensors_per_part=0
) -> Path:
    """Converts a folder as llama.cpp does.

    `metadata` and `tensors` add or replace entries by their GGUF names; None removes one.
    A tensor is an array of floats, or `Blocks` that are stored as they are.
    With `tensors_per_part` the file is split, and the result is the first part.
    """
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    entries = _model_metadata(model.config) | _tokenizer_metadata(Path(folder), model.config)
    entries |= metadata or {}
    family = _GGUF_ARCHITECTURES.get(model.config.model_type, model.config.model_type)
    entries = {key.replace("llama.", f"{family}."): value for key, value in entries.items()}
    architecture = entries.pop("general.architecture", family)
    writer = gguf.GGUFWriter(file, architecture, split_max_tensors=tensors_per_part)
    for key, value in entries.items():
        if type(value) is int and value >= 0:
            writer.add_uint32(key, value)
        elif value is not None:
            writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))
    for name, array in (_gguf_tensors(model) | (tensors or {})).items():
        if isinstance(array, Blocks):
            writer.add_tensor(
                name, array.data, raw_dtype=gguf.GGMLQuantizationType[array.type.name]
            )
        elif array is not None:
            kind = gguf.GGMLQuantizationType[quantization if _is_quantized(name, array) else "F32"]
            writer.add_tensor(name, gguf.quantize(array, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return writer.format_shard_names(Path(file))[0]


def _is_quantized(name, array):
    return array.ndim > 1 and "ffn_gate_inp" not in name and "conv1d" not in name


def _gguf_experts(name, array):
    """What the converter makes of a router or a stack of experts. Empty for any other tensor."""
    layer = "blk." + name.removeprefix("model.layers.").split(".")[0]
    if name.endswith("experts.gate_up_proj"):
        gate, up = np.split(array, 2, axis=1)
        return {f"{layer}.ffn_gate_exps.weight": gate, f"{layer}.ffn_up_exps.weight": up}
    if name.endswith("experts.down_proj"):
        return {f"{layer}.ffn_down_exps.weight": array}
    if name.endswith(".gate.weight") or ".router." in name:
        return {f"{layer}.ffn_gate_inp.weight": array}
    return {}


def _model_metadata(config):
    rope = config.rope_parameters.get("full_attention", config.rope_parameters)
    scaled = rope["rope_type"] in ("linear", "yarn")
    head_dim = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    return {
        "llama.vocab_size": config.vocab_size,
        "llama.block_count": config.num_hidden_layers,
        "llama.context_length": config.max_position_embeddings,
        "llama.embedding_length": config.hidden_size,
        "llama.feed_forward_length": getattr(config, "intermediate_size", None),
        "llama.attention.head_count": config.num_attention_heads,
        "llama.attention.head_count_kv": config.num_key_value_heads,
        "llama.attention.key_length": head_dim,
        "llama.attention.value_length": head_dim,
        "llama.attention.layer_norm_rms_epsilon": config.rms_norm_eps,
        "llama.rope.dimension_count": int(head_dim * rope.get("partial_rotary_factor", 1)),
        "llama.rope.freq_base": float(rope["rope_theta"]),
        "llama.expert_count": getattr(config, "num_local_experts", None)
        or getattr(config, "num_experts", None),
        "llama.expert_used_count": getattr(config, "num_experts_per_tok", None),
        "llama.expert_feed_forward_length": getattr(config, "moe_intermediate_size", None),
        "llama.rope.scaling.type": rope["rope_type"] if scaled else None,
        "llama.rope.scaling.factor": float(rope["factor"]) if scaled else None,
        **(_hybrid_metadata(config) if _is_hybrid(config) else {}),
    }


def _is_hybrid(config):
    return config.model_type.startswith("qwen3_5")


def _hybrid_metadata(config):
    shared = getattr(config, "shared_expert_intermediate_size", None)
    return {
        "llama.ssm.conv_kernel": config.linear_conv_kernel_dim,
        "llama.ssm.state_size": config.linear_key_head_dim,
        "llama.ssm.group_count": config.linear_num_key_heads,
        "llama.ssm.time_step_rank": config.linear_num_value_heads,
        "llama.ssm.inner_size": config.linear_num_value_heads * config.linear_value_head_dim,
        "llama.attention.recurrent_layers": [k != "full_attention" for k in config.layer_types],
        "llama.rope.dimension_sections": [11, 11, 10, 0],
        "llama.expert_shared_feed_forward_length": shared,
    }


def _gguf_delta_net(name, array, config):
    """The converter deals the value heads out, so that they take the key heads in turn."""
    keys, values = config.linear_num_key_heads, config.linear_num_value_heads
    if name.endswith("norm.weight"):
        return array
    array = -np.exp(array) if name.endswith("A_log") else array
    array = array[:, 0] if "conv1d" in name else array
    axis, first = int("out_proj" in name), 0
    if "qkv" in name or "conv1d" in name:
        first = 2 * keys * config.linear_key_head_dim
    heads = np.arange(first, array.shape[axis]).reshape(keys, values // keys, -1)
    return array.take([*range(first), *heads.swapaxes(0, 1).ravel()], axis)


def _tokenizer_metadata(folder, config):
    if not (folder / "tokenizer.json").exists():
        return {}
    saved = json.loads((folder / "tokenizer.json").read_text())
    tokens = [f"[PAD{i}]" for i in range(config.vocab_size)]
    types = [int(gguf.TokenType.UNUSED)] * config.vocab_size
    for token, i in saved["model"]["vocab"].items():
        tokens[i] = token
        types[i] = int(gguf.TokenType.CONTROL if token in SPECIAL_TOKENS else gguf.TokenType.NORMAL)
    return {
        "tokenizer.ggml.model": "gpt2",
        "tokenizer.ggml.pre": "gpt-2",
        "tokenizer.ggml.tokens": tokens,
        "tokenizer.ggml.token_type": types,
        "tokenizer.ggml.merges": [" ".join(pair) for pair in saved["model"]["merges"]] or None,
        "tokenizer.ggml.bos_token_id": BOS_ID,
        "tokenizer.ggml.eos_token_id": EOS_ID,
        "tokenizer.ggml.add_bos_token": True,
        "tokenizer.chat_template": CHAT_TEMPLATE,
    }


def _gguf_tensors(model):
    config = model.config
    own_names = {"gemma3_text": gguf.MODEL_ARCH.GEMMA3, "phi3": gguf.MODEL_ARCH.PHI3}
    architecture = own_names.get(config.model_type, gguf.MODEL_ARCH.QWEN3)
    if _is_hybrid(config):
        architecture = (
            gguf.MODEL_ARCH.QWEN35MOE if "moe" in config.model_type else gguf.MODEL_ARCH.QWEN35
        )
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    is_gemma = config.model_type == "gemma3_text"
    heads = {"q_proj": config.num_attention_heads, "k_proj": config.num_key_value_heads}
    tensors = {}
    for name, weight in model.named_parameters():  # Leaves out a tied head.
        array = weight.detach().numpy()
        if experts := _gguf_experts(name, array):
            tensors |= experts
            continue
        count = heads.get(name.split(".")[-2])
        if ".linear_attn." in name:
            array, name = _gguf_delta_net(name, array, config), name.replace("_bias", "_proj.bias")
        elif (is_gemma or _is_hybrid(config)) and name.endswith("norm.weight"):
            array = array + 1
        elif "shared_expert_gate" in name:
            array = array[0]
        if count and not is_gemma and "qwen" not in config.model_type:
            # Interleaves each head's rotary halves.
            array = array.reshape(count, 2, -1, array.shape[1]).swapaxes(1, 2).reshape(array.shape)
        tensors[names.get_name(name, try_suffixes=(".weight", ".bias"))] = array
    if config.rope_parameters.get("rope_type") == "llama3":
        rotary = model.model.rotary_emb
        plain, _ = rotary.compute_default_rope_parameters(config)
        tensors["rope_freqs.weight"] = np.asarray(plain / rotary.inv_freq)
    return tensors
