"""Reranking in the shapes of Cohere and Jina, and embeddings in OpenAI's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastapi import FastAPI, Request, Response

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import EmbeddingRequest
from klpm.server.core.generation import Generation
from klpm.server.core.service import Service
from klpm.server.http import exchange
from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key
from klpm.server.openai import openapi
from klpm.server.openai.errors import error_body
from klpm.server.openai.prompts import as_list
from klpm.server.openai.retrieval import schemas
from klpm.server.openai.retrieval.encoders import EmbeddingEncoder, RankingEncoder
from klpm.server.openai.retrieval.openapi import EmbeddingList, Ranking
from klpm.server.openai.retrieval.reranking import Reranker

_RERANK_PATHS = ("/v1/rerank", "/v2/rerank", "/rerank")
_EMBEDDINGS_PATH = "/v1/embeddings"


def add_routes(app: FastAPI, service: Service) -> None:
    reranker = Reranker(service)

    async def start(
        body: schemas.RetrievalBody, request: Request, work: Callable[[], Generation]
    ) -> Generation:
        service.check_model(body.model)
        generation = await exchange.prepare(service, request, "score", work)
        exchange.submit(generation, request, stream=False)
        return generation

    async def rerank(body: schemas.RerankBody, request: Request) -> Response:
        def work() -> Generation:
            with _prompts_come_from("documents"):
                return service.prepare_scoring(reranker.scoring_request(body))

        generation = await start(body, request, work)
        encoder = RankingEncoder(model=service.name, request_id=request.state.request_id, body=body)
        return exchange.WholeResponse(generation, encoder)

    for path in _RERANK_PATHS:
        app.post(path, responses={200: {"model": Ranking}})(rerank)

    @app.post(_EMBEDDINGS_PATH, responses={200: {"model": EmbeddingList}})
    async def embeddings(body: schemas.EmbeddingBody, request: Request) -> Response:
        def work() -> Generation:
            wanted = EmbeddingRequest(
                inputs=as_list(body.input),
                dimensions=body.dimensions,
                add_special_tokens=body.add_special_tokens,
                cache_salt=body.cache_salt,
                priority=body.priority,
            )
            with _prompts_come_from("input"):
                return service.prepare_embedding(wanted)

        generation = await start(body, request, work)
        return exchange.WholeResponse(generation, EmbeddingEncoder(model=service.name, body=body))


@contextmanager
def _prompts_come_from(field: str) -> Iterator[None]:
    """Makes an error about a prompt name the field that the client sent."""
    try:
        yield
    except InvalidRequestError as error:
        if error.param in ("prompt", "messages", "items"):
            error.param = field
        raise


RETRIEVAL = Dialect(
    add_routes=add_routes,
    path_prefixes=(*_RERANK_PATHS, _EMBEDDINGS_PATH),
    read_key=bearer_key,
    error_body=error_body,
    documented_errors=openapi.ERRORS,
)
