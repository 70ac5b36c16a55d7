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
class ApiOptions:
    """Those that a batch shares with a server."""

    served_model_name: str | None = None
    """The model's name in the API. Further names may follow; if no model is given elsewhere, the
    last word is MODEL. Default: MODEL as given."""
    tool_call_parser: Literal[
        "auto", "gemma4", "granite", "hermes", "llama3_json", "mistral", "openai", "qwen3_coder"
    ] = "auto"
    """How the model writes tool calls. auto goes by the chat template."""
    reasoning_parser: (
        Literal["auto", "qwen3", "deepseek_r1", "mistral", "gemma4", "openai_gptoss"] | None
    ) = None
    """Chat completions return reasoning apart from content. auto takes its tags from the chat
    template. Default: it stays in content."""


@dataclass(frozen=True, kw_only=True)
class ServerOptions(ApiOptions):
    host: str = "127.0.0.1"
    """Address to listen on."""
    port: int = 8000
    """0 picks a free port."""
    api_key: str | None = field(default=None, repr=False)
    """Guards every route but /health, /metrics, and the page at / with its files. Repeat it, or
    give a key on each line, for several tenants. Default: KLPM_API_KEY, or VLLM_API_KEY."""
    tenants: str | None = None
    """A TOML file with a table for each tenant: its key, weight, reset_cache and share_cache."""
    enable_log_requests: bool = False
    """Write a JSON line for each request to standard output. It holds no text and no key."""
    record_trace: str | None = None
    """Append the traffic to this file, without its text, for `klpm simulate --trace`."""
    kv_events_config: str | None = None
    """Publish what the cache holds, for routers. It is vLLM's JSON, such as
    '{"enable_kv_cache_events": true, "endpoint": "tcp://*:5557"}'. The events reveal prompts."""
    allowed_origins: str | None = None
    """The other sites whose pages may call the server, as a JSON list: '["https://example.com"]',
    or '["*"]' for all. Default: none."""
    uvicorn_log_level: Literal["critical", "error", "warning", "info", "debug", "trace"] = "warning"
    """How much the HTTP server logs. info and below add a line for each request."""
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
        if "" in self.keys:  # Most likely an unset shell variable, which must not open the server.
            raise StartupError(f"--api-key, or one of {' and '.join(_KEY_VARIABLES)}, is empty")
        _parse_origins(self.allowed_origins)

    @property
    def origins(self) -> list[str]:
        return _parse_origins(self.allowed_origins)

    @property
    def keys(self) -> list[str]:
        for given in (self.api_key, *map(os.environ.get, _KEY_VARIABLES)):
            if given is not None:
                # A header cannot carry white space at a key's ends, such as a file's line endings.
                return list(dict.fromkeys(key.strip() for key in given.splitlines() or [""]))
        return []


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
