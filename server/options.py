"""The options of the HTTP side, declared once."""

from dataclasses import dataclass
from typing import Literal

from klpm.engine.errors import StartupError

DRAIN_SECONDS = 5


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    host: str = "127.0.0.1"
    """Address to listen on."""
    port: int = 8000
    """0 picks a free port."""
    served_model_name: str | None = None
    """The model's name in the API. Default: MODEL as given."""
    tool_call_parser: Literal["auto", "hermes", "llama3_json"] = "auto"
    """How the model writes tool calls. Qwen's are hermes. auto goes by the chat template."""

    def __post_init__(self) -> None:
        if not 0 <= self.port <= 65535:
            raise StartupError(f"--port must be from 0 to 65535, not {self.port}")
