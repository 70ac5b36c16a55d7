"""Settings for `save_tiny_llama` that exercise all that sets each family apart."""

WINDOW = 12
FULL, SLIDING, RECURRENT = "full_attention", "sliding_attention", "linear_attention"
YARN = {"rope_type": "yarn", "factor": 8.0, "original_max_position_embeddings": 64}


def longrope(pairs):
    return {
        "rope_type": "longrope",
        "short_factor": [1 + 0.1 * pair for pair in range(pairs)],
        "long_factor": [2.0 + pair for pair in range(pairs)],
    }


QWEN3_5 = {
    "family": "qwen3_5_text",
    "num_hidden_layers": 3,
    "layer_types": [RECURRENT, FULL, RECURRENT],
    "head_dim": 16,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 20,
    "linear_value_head_dim": 40,
}
GEMMA4 = {
    "family": "gemma4_text",
    "head_dim": 16,
    "global_head_dim": 32,
    "sliding_window": WINDOW,
    "layer_types": [SLIDING, FULL],
    "hidden_size_per_layer_input": 0,
    "final_logit_softcapping": 3.0,
}
KEYS_AS_VALUES = {"attention_k_eq_v": True, "num_global_key_value_heads": 1}
FAMILY_SHAPES = {
    "gemma4-shared": GEMMA4
    | {
        "num_hidden_layers": 5,
        "layer_types": [SLIDING, FULL, SLIDING, SLIDING, FULL],
        "num_kv_shared_layers": 2,
        "use_double_wide_mlp": True,
        "hidden_size_per_layer_input": 24,
    },
    "gemma4-dense": GEMMA4
    | KEYS_AS_VALUES
    | {"family": "gemma4_unified_text", "global_head_dim": 512},
    "gemma4-moe": GEMMA4
    | KEYS_AS_VALUES
    | {"enable_moe_block": True, "num_experts": 7, "top_k_experts": 3, "moe_intermediate_size": 21},
    "gpt-oss": {
        "family": "gpt_oss",
        "head_dim": 16,
        "sliding_window": WINDOW,
        "num_local_experts": 5,
        "num_experts_per_tok": 2,
        "intermediate_size": 96,
        "rope_parameters": YARN | {"truncate": False, "rope_theta": 150000.0},
    },
    "qwen3.5": QWEN3_5,
    "qwen3.5-odd": QWEN3_5
    | {
        "layer_types": [RECURRENT, RECURRENT, FULL],
        "num_attention_heads": 3,
        "num_key_value_heads": 1,
        "linear_num_key_heads": 3,
        "linear_num_value_heads": 9,
        "linear_value_head_dim": 7,
        "linear_conv_kernel_dim": 3,
    },
    "qwen3.5-moe": QWEN3_5
    | {
        "family": "qwen3_5_moe_text",
        "layer_types": [RECURRENT, RECURRENT, FULL],
        "linear_num_key_heads": 1,
        "linear_num_value_heads": 2,
        "num_experts": 7,
        "num_experts_per_tok": 3,
        "moe_intermediate_size": 21,
        "shared_expert_intermediate_size": 37,
    },
    "gemma3": {
        "family": "gemma3_text",
        "head_dim": 16,
        "query_pre_attn_scalar": 40,
        "sliding_window": WINDOW,
        "layer_types": [SLIDING, FULL],
        "rope_parameters": {
            FULL: {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
            SLIDING: {"rope_type": "default", "rope_theta": 100.0},
        },
    },
    "phi3": {"family": "phi3", "sliding_window": WINDOW},
    # transformers takes the long factors only past the original context, so prompts exceed it.
    "phi4-mini": {
        "family": "phi3",
        "hidden_size": 128,
        "tie_word_embeddings": True,
        "original_max_position_embeddings": 16,
        "rope_parameters": longrope(6) | {"partial_rotary_factor": 0.75},
    },
    "granite": {
        "family": "granite",
        "rms_norm_eps": 0.05,  # Large enough to matter.
        "attention_multiplier": 0.2,
        "embedding_multiplier": 6.0,
        "residual_multiplier": 0.22,
        "logits_scaling": 3.0,
    },
    "granitemoe": {
        "family": "granitemoe",
        "num_local_experts": 7,
        "num_experts_per_tok": 3,
        "intermediate_size": 37,
        "attention_multiplier": 0.2,
        "embedding_multiplier": 6.0,
        "residual_multiplier": 0.22,
        "logits_scaling": 3.0,
    },
    "mixtral": {"family": "mixtral", "num_local_experts": 3, "intermediate_size": 75},
    "qwen3-moe": {
        "family": "qwen3_moe",
        "head_dim": 16,
        "num_experts": 13,
        "num_experts_per_tok": 4,
        "moe_intermediate_size": 21,
        "norm_topk_prob": True,
    },
    "qwen3-moe-mixed": {
        "family": "qwen3_moe",
        "num_hidden_layers": 4,
        "decoder_sparse_step": 2,
        "mlp_only_layers": [3],
        "num_experts": 5,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 64,
        "use_sliding_window": True,
        "sliding_window": WINDOW,
    },
    "smollm3": {"family": "smollm3", "no_rope_layer_interval": 2},
    "ministral": {
        "family": "ministral",
        "head_dim": 16,
        "sliding_window": WINDOW,
        "layer_types": [FULL, SLIDING],
    },
    "ministral3": {
        "family": "ministral3",
        "head_dim": 16,
        "rope_parameters": {
            "rope_type": "yarn",
            "rope_theta": 1e6,
            "factor": 4.0,
            "original_max_position_embeddings": 128,
            "mscale": 1.0,
            "mscale_all_dim": 1.0,
            "llama_4_scaling_beta": 0.1,
        },
    },
    "mistral": {"family": "mistral", "sliding_window": WINDOW},
    "qwen2-yarn": {
        "family": "qwen2",
        "use_sliding_window": True,
        "sliding_window": WINDOW,
        "max_window_layers": 1,
        "rope_parameters": YARN,
    },
}
