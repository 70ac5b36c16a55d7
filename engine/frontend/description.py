"""Reads a model's tokenizer, end tokens and sampling defaults. Needs no torch."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.heap import trim_heap
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.header import read_gguf_header
from klpm.engine.loading.sources.source import ModelSource, resolve_for_engine, resolve_tokenizer
from klpm.engine.options import EngineOptions
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.tokenizer.tokenizer import Tokenizer, load_tokenizer
from klpm.engine.user_files import read_json_object

_RECOMMENDED_SETTINGS = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty")


@dataclass(frozen=True, kw_only=True)
class Description:
    name: str
    path: str
    tokenizer: Tokenizer
    eos_token_ids: frozenset[int]
    sampling_defaults: dict[str, Any]
    """What the model's authors recommend, as arguments for `SamplingParams`."""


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
    del header
    trim_heap()
    if tokenizer.eos_token_id is not None:
        eos_token_ids.add(tokenizer.eos_token_id)
    return Description(
        name=source.name,
        path=source.path,
        tokenizer=tokenizer,
        eos_token_ids=frozenset(eos_token_ids),
        sampling_defaults=_load_sampling_defaults(path, options.generation_config),
    )


def _load_sampling_defaults(model: Path, generation_config: str) -> dict[str, Any]:
    if generation_config == "vllm":
        return {}
    is_models_own = generation_config == "auto"
    folder = model if is_models_own else Path(os.path.expanduser(generation_config))
    file = folder / "generation_config.json"
    if not os.path.exists(file):
        if is_models_own:
            return {}
        raise StartupError(f"--generation-config must be auto, vllm or a folder: no {file}")
    values = read_json_object(file)
    if not is_models_own and values.get("max_new_tokens") is not None:
        # vLLM caps every reply with it, which whoever chose this file may rely on.
        raise StartupError(f"--generation-config: max_new_tokens in {file} is not supported")
    defaults = {
        name: values[name] for name in _RECOMMENDED_SETTINGS if values.get(name) is not None
    }
    try:
        SamplingParams(**defaults)
    except InvalidRequestError as error:
        raise StartupError(f"{file}: {error}") from None
    return defaults
