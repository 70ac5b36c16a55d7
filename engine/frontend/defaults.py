"""The sampling settings that a model's authors recommend."""

from pathlib import Path
from typing import Any

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.user_files import read_json_object

_NAMES = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty")


def load_sampling_defaults(path: str) -> dict[str, Any]:
    """As arguments for `SamplingParams`."""
    file = Path(path) / "generation_config.json"
    values = read_json_object(file) if file.exists() else {}
    defaults = {name: values[name] for name in _NAMES if values.get(name) is not None}
    try:
        SamplingParams(**defaults)
    except InvalidRequestError as error:
        raise StartupError(f"{file}: {error}") from None
    return defaults
