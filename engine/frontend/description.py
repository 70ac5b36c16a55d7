"""Reads a model's tokenizer, end tokens, sampling defaults and pooling. Needs no torch."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.heap import trim_heap
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.header import GgufHeader, read_gguf_header
from klpm.engine.loading.pooling import Retrieval, read_retrieval
from klpm.engine.loading.sources.source import ModelSource, resolve_for_engine, resolve_tokenizer
from klpm.engine.options import EngineOptions
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.tokenizer.tokenizer import Tokenizer, load_tokenizer
from klpm.engine.user_files import read_json_object

logger = logging.getLogger("klpm")

_RECOMMENDED_SETTINGS = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty")
# What else changes a reply in transformers or llama.cpp, with the value that turns it off.
# Other keys are idle: they tune one of these, or only set speed, lengths and outputs. So is
# `do_sample`, as in vLLM and llama.cpp, where the temperature alone decides.
_UNSUPPORTED_SETTINGS = {
    **dict.fromkeys(("num_beams", "typical_p", "guidance_scale", "encoder_repetition_penalty"), 1),
    **dict.fromkeys(("top_h", "epsilon_cutoff", "eta_cutoff", "penalty_alpha", "dola_layers"), 0),
    **dict.fromkeys(("presence_penalty", "frequency_penalty", "sequence_bias"), 0),
    **dict.fromkeys(("no_repeat_ngram_size", "encoder_no_repeat_ngram_size"), 0),
    **dict.fromkeys(("suppress_tokens", "begin_suppress_tokens", "bad_words_ids"), 0),
    **dict.fromkeys(("forced_bos_token_id", "forced_eos_token_id", "force_words_ids"), 0),
    **dict.fromkeys(("min_length", "min_new_tokens", "exponential_decay_length_penalty"), 0),
    **dict.fromkeys(("stop_strings", "token_healing", "watermarking_config"), 0),
    **dict.fromkeys(("sequence", "xtc_probability", "mirostat"), 0),
    "penalty_last_n": -1,
}
_GGUF_SAMPLING = "general.sampling."
_GGUF_SPELLINGS = {"temp": "temperature", "penalty_repeat": "repetition_penalty"}


@dataclass(frozen=True, kw_only=True)
class Description:
    name: str
    path: str
    tokenizer: Tokenizer
    eos_token_ids: frozenset[int]
    sampling_defaults: dict[str, Any]
    """What the model's authors recommend, as arguments for `SamplingParams`."""
    retrieval: Retrieval


def describe(model: str | None, options: EngineOptions) -> Description:
    return describe_source(resolve_for_engine(model, options), options)


def describe_source(source: ModelSource, options: EngineOptions) -> Description:
    path = Path(source.path)
    header = None if path.is_dir() else read_gguf_header(path)
    config = load_config(path, header)
    eos_token_ids = set(config.eos_token_ids)
    if options.tokenizer is None:
        tokenizer = load_tokenizer(
            path, options.chat_template, required=options.has_real_weights, header=header
        )
    else:
        other = resolve_tokenizer(os.fspath(options.tokenizer), options.download_dir)
        tokenizer = load_tokenizer(other, options.chat_template)
        if (tokenizer.vocab_size or 0) > config.vocab_size:
            raise StartupError(
                f"--tokenizer has {tokenizer.vocab_size} tokens, "
                f"but the model has only {config.vocab_size}"
            )
    sampling_defaults = _sampling_defaults(path, header, options.generation_config)
    retrieval = read_retrieval(path, header)
    del header
    trim_heap()
    if tokenizer.eos_token_id is not None:
        eos_token_ids.add(tokenizer.eos_token_id)
    return Description(
        name=source.name,
        path=source.path,
        tokenizer=tokenizer,
        eos_token_ids=frozenset(eos_token_ids),
        sampling_defaults=sampling_defaults,
        retrieval=retrieval,
    )


def _sampling_defaults(model: Path, header: GgufHeader | None, choice: str) -> dict[str, Any]:
    """`choice` is --generation-config. A setting that we lack is only advice, so it warns."""
    if choice == "vllm":
        return {}
    is_models_own = choice == "auto"
    file = (model if is_models_own else Path(os.path.expanduser(choice))) / "generation_config.json"
    if is_models_own and header:
        file, values = model, _generation_config_of(header)
    elif os.path.exists(file):
        values = read_json_object(file)
    elif is_models_own:
        return {}
    else:
        raise StartupError(f"--generation-config must be auto, vllm or a folder: no {file}")

    unsupported = [
        name for name, off in _UNSUPPORTED_SETTINGS.items() if (values.get(name) or off) != off
    ]
    if not is_models_own and values.get("max_new_tokens") is not None:
        # vLLM caps every reply with it.
        raise StartupError(f"--generation-config: max_new_tokens in {file} is not supported")
    if unsupported:
        logger.warning("%s recommends %s, which klpm does not apply", file, ", ".join(unsupported))

    defaults = {
        name: values[name] for name in _RECOMMENDED_SETTINGS if values.get(name) is not None
    }
    try:
        SamplingParams(**defaults)
    except InvalidRequestError as error:
        raise StartupError(f"{file}: {error} (--generation-config vllm ignores it)") from None
    return defaults


def _generation_config_of(header: GgufHeader) -> dict[str, Any]:
    """Rebuilds the generation_config.json that a GGUF file was converted from."""
    values = {"suppress_tokens": header.metadata.get("tokenizer.ggml.suppress_tokens")}
    for key, value in header.metadata.items():
        if key.startswith(_GGUF_SAMPLING):
            name = key.removeprefix(_GGUF_SAMPLING)
            if isinstance(value, float):
                value = float(str(np.float32(value)))  # 0.7 is stored as 0.699999988.
            values[_GGUF_SPELLINGS.get(name, name)] = value
    if values.get("penalty_last_n") == 0:  # The penalty then covers no token.
        values.pop("repetition_penalty", None)
    return values
