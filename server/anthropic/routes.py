"""The routes."""

from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key

ANTHROPIC = Dialect(
    add_routes=lambda app, service: None,
    path_prefixes=("/v1/messages",),
    read_key=bearer_key,
    error_body=lambda error: b"",
    documented_errors={},
)
