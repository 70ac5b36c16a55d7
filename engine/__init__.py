"""klpm's Python interface. The names in `__all__` are public; every submodule is private."""

from typing import TYPE_CHECKING, Any

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.outputs import (
    CompletionOutput,
    EmbeddingOutput,
    EmbeddingRequestOutput,
    RequestOutput,
    TokenLogprob,
)
from klpm.engine.sampling.params import SamplingParams

if TYPE_CHECKING:
    from klpm.engine.llm import LLM

__all__ = [
    "LLM",
    "CompletionOutput",
    "EmbeddingOutput",
    "EmbeddingRequestOutput",
    "InvalidRequestError",
    "RequestOutput",
    "SamplingParams",
    "StartupError",
    "TokenLogprob",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the cache and the scheduler load without torch.
    if name == "LLM":
        from klpm.engine.llm import LLM

        return LLM
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
