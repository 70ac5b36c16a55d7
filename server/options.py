"""The options of the HTTP side, declared once."""

import json
import os
import re
from dataclasses import dataclass, field
from typing import Literal

from klpm.engine.errors import StartupError
from klpm.engine.options import flag

_KEY_VARIABLES = ("KLPM_API_KEY", "VLLM_API_KEY")
_ORIGIN = re.compile(r"\*|null|[a-z][a-z0-9+.-]*://[^/*\s]+")


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    host: str = "127.0.0.1"
    """Address to listen on."""
    port: int = 8000
    """0 picks a free port."""
    served_model_name: str | None = None
    """The model's name in the API. Further names may follow; if no model is given elsewhere, the
    last word is MODEL. Default: MODEL as given."""
    api_key: str | None = field(default=None, repr=False)
    """Guards every route but /health, /metrics, and the page at / with its files. Behind a proxy's
    prefix, the page's address needs its trailing slash. Default: KLPM_API_KEY, or VLLM_API_KEY."""
    allowed_origins: str | None = None
    """The other sites whose pages may call the server, as a JSON list: '["https://example.com"]',
    or '["*"]' for all. Default: none."""
    uvicorn_log_level: Literal["critical", "error", "warning", "info", "debug", "trace"] = "warning"
    """How much the HTTP server logs. info and below add a line for each request."""
    tool_call_parser: Literal[
        "auto", "gemma4", "granite", "hermes", "llama3_json", "mistral", "openai", "qwen3_coder"
    ] = "auto"
    """How the model writes tool calls. auto goes by the chat template."""
    reasoning_parser: (
        Literal["auto", "qwen3", "deepseek_r1", "mistral", "gemma4", "openai_gptoss"] | None
    ) = None
    """Chat completions return reasoning apart from content. auto takes its tags from the chat
    template. Default: it stays in content."""
    max_queued_requests: int = 16_384
    """Sequences that may wait for their first token. More get 429."""
    max_queued_tokens: int = 2**25
    """The same, for the tokens of their prompts and predictions."""
    drain_timeout: float = 10
    """Seconds that open requests get to finish after SIGTERM or Ctrl-C."""
    stall_timeout: float = 300
    """Seconds after which an engine that has work and makes no progress counts as dead."""

    def __post_init__(self) -> None:
        if not 0 <= self.port <= 65535:
            raise StartupError(f"--port must be from 0 to 65535, not {self.port}")
        for name in ("max_queued_requests", "max_queued_tokens", "drain_timeout", "stall_timeout"):
            if not 0 < getattr(self, name) < 1e12:
                raise StartupError(f"{flag(name)} must be positive and finite")
        if self.key == "":  # Most likely an unset shell variable, which must not open the server.
            raise StartupError(f"--api-key, or one of {' and '.join(_KEY_VARIABLES)}, is empty")
        _parse_origins(self.allowed_origins)

    @property
    def origins(self) -> list[str]:
        return _parse_origins(self.allowed_origins)

    @property
    def key(self) -> str | None:
        if self.api_key is not None:
            return self.api_key
        for variable in _KEY_VARIABLES:
            if variable in os.environ:
                return os.environ[variable]
        return None


def _parse_origins(text: str | None) -> list[str]:
    if text is None:
        return []
    try:
        origins = json.loads(text)
    except ValueError:
        origins = None
    if not isinstance(origins, list):
        example = '["https://example.com"]'
        raise StartupError(f"--allowed-origins must be a JSON list, such as '{example}'")
    for origin in origins:
        if not (isinstance(origin, str) and _ORIGIN.fullmatch(origin)):
            raise StartupError(
                f"--allowed-origins: {origin!r} must be * or scheme://host[:port], with no path"
            )
    return [origin.lower() for origin in origins]  # As browsers send them.
