"""The routes."""

from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key

RETRIEVAL = Dialect(
    add_routes=lambda app, service: None,
    path_prefixes=("/v1/rerank", "/v2/rerank", "/rerank", "/v1/embeddings"),
    read_key=bearer_key,
    error_body=lambda error: b"",
    documented_errors={},
)
