"""All that is read of a model except its weights. Needs no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.heap import trim_heap
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf_file import read_gguf_header
from klpm.engine.loading.source import ModelSource, resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.tokenizer import Tokenizer, load_tokenizer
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
    return describe_source(resolve_model(model, weights=options.has_real_weights), options)


def describe_source(source: ModelSource, options: EngineOptions) -> Description:
    path = Path(source.path)
    header = None if path.is_dir() else read_gguf_header(path)
    eos_token_ids = set(load_config(path, header).eos_token_ids)
    tokenizer = load_tokenizer(
        path, options.chat_template, required=options.has_real_weights, header=header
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
        sampling_defaults=_load_sampling_defaults(source.path),
    )


def _load_sampling_defaults(path: str) -> dict[str, Any]:
    file = Path(path) / "generation_config.json"
    if not file.exists():
        return {}
    values = read_json_object(file)
    defaults = {
        name: values[name] for name in _RECOMMENDED_SETTINGS if values.get(name) is not None
    }
    try:
        SamplingParams(**defaults)
    except InvalidRequestError as error:
        raise StartupError(f"{file}: {error}") from None
    return defaults
