"""All that is read of a model except its weights. Needs no torch."""

from dataclasses import dataclass
from typing import Any

from klpm.engine.frontend.defaults import load_sampling_defaults
from klpm.engine.loading.config import load_config
from klpm.engine.loading.source import resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.text.tokenizer import Tokenizer, load_tokenizer


@dataclass(frozen=True)
class Description:
    name: str
    path: str
    tokenizer: Tokenizer
    eos_token_ids: frozenset[int]
    sampling_defaults: dict[str, Any]


def describe(model: str | None, options: EngineOptions) -> Description:
    source = resolve_model(model, weights=options.has_real_weights)
    ends = frozenset(load_config(source.path).eos_token_ids)
    tokenizer = load_tokenizer(
        source.path, options.chat_template, required=options.has_real_weights
    )
    if tokenizer.eos_token_id is not None:
        ends |= {tokenizer.eos_token_id}
    defaults = load_sampling_defaults(source.path)
    return Description(source.name, source.path, tokenizer, ends, defaults)
