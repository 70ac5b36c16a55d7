"""The routes and encoders of reranking, in Cohere's and Jina's shapes, and of embeddings."""

import base64
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from msgspec import Raw, json

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.choice import Delta
from klpm.engine.frontend.requests import EmbeddingRequest
from klpm.engine.frontend.scoring import label_scores, unit_vector
from klpm.server.core.generation import Usage
from klpm.server.core.service import Service
from klpm.server.http.dialect import Call, Encoder, Job, Json, Prepared, Route
from klpm.server.openai import openapi
from klpm.server.openai.retrieval.reranking import ANSWERS, Reranker
from klpm.server.openai.schemas import EmbeddingBody, RerankBody, as_list

_RERANK_PATHS = ("/v1/rerank", "/v2/rerank", "/rerank")
_EMBEDDINGS_PATH = "/v1/embeddings"

_FEW_RESULTS = 16
"""Up to this many results are encoded on the event loop."""


def retrieval_routes(service: Service) -> list[Route]:
    reranker = Reranker(service)

    def rerank(body: RerankBody, call: Call) -> Job:
        def prepare() -> Prepared:
            with _prompts_come_from("documents"):
                generation = service.prepare_scoring(reranker.scoring_request(body))
            return generation, _RankingEncoder(model=service.name, request_id=call.id, body=body)

        return Job(prepare, "score")

    def embeddings(body: EmbeddingBody, call: Call) -> Job:
        def prepare() -> Prepared:
            request = EmbeddingRequest(
                inputs=as_list(body.input),
                dimensions=body.dimensions,
                truncate_prompt_tokens=body.truncate_prompt_tokens,
                add_special_tokens=body.add_special_tokens,
                cache_salt=body.cache_salt,
                priority=body.priority,
            )
            with _prompts_come_from("input"):
                generation = service.prepare_embedding(request)
            return generation, _EmbeddingEncoder(model=service.name, body=body)

        return Job(prepare, "score")

    return [
        *(Route("POST", path, rerank, openapi.RANKING) for path in _RERANK_PATHS),
        Route("POST", _EMBEDDINGS_PATH, embeddings, openapi.EMBEDDINGS),
    ]


@contextmanager
def _prompts_come_from(field: str) -> Iterator[None]:
    """Makes an error about a prompt name the field that the client sent."""
    try:
        yield
    except InvalidRequestError as error:
        if error.param in ("prompt", "messages", "items"):
            error.param = field
        raise


@dataclass(frozen=True, kw_only=True)
class _RankingEncoder(Encoder):
    """One body serves both shapes: Jina's clients read `usage`, and Cohere's read `meta`."""

    model: str
    request_id: str
    body: RerankBody

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        yes = ANSWERS.index("yes")
        scores = [label_scores(delta.label_logprobs, apply_softmax=True)[yes] for delta in deltas]
        best_first = sorted(range(len(scores)), key=lambda index: -scores[index])
        texts = self.body.texts()
        results = []
        for index in best_first[: self.body.top_n or None]:
            result: Json = {"index": index, "relevance_score": scores[index]}
            if self.body.return_documents:
                result["document"] = {"text": texts[index]}
            results.append(result)
        meta = {
            "tokens": {"input_tokens": usage.prompt_tokens, "output_tokens": 0},
            "cached_tokens": usage.cached_tokens,
        }
        return json.encode(
            {
                "id": f"rerank-{self.request_id}",
                "model": self.model,
                "results": results,
                "usage": _usage(usage),
                "meta": meta,
            }
        )

    def is_slow(self, deltas: Sequence[Delta]) -> bool:
        return len(deltas) > _FEW_RESULTS


@dataclass(frozen=True, kw_only=True)
class _EmbeddingEncoder(Encoder):
    model: str
    body: EmbeddingBody

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        # Each is encoded at once, so that the floats of only one are Python objects at a time.
        data = [Raw(self._entry(delta)) for delta in deltas]
        return json.encode(
            {"object": "list", "model": self.model, "data": data, "usage": _usage(usage)}
        )

    def is_slow(self, deltas: Sequence[Delta]) -> bool:
        return len(deltas) > _FEW_RESULTS

    def _entry(self, delta: Delta) -> bytes:
        assert delta.embedding is not None
        vector = unit_vector(delta.embedding, self.body.dimensions)
        embedding: str | list[float]
        if self.body.encoding_format == "base64":
            embedding = base64.b64encode(vector.tobytes()).decode()
        else:
            embedding = vector.tolist()
        return json.encode({"object": "embedding", "index": delta.index, "embedding": embedding})


def _usage(usage: Usage) -> Json:
    return {
        "prompt_tokens": usage.prompt_tokens,
        "total_tokens": usage.prompt_tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
    }
