"""Writes rankings and embeddings as JSON."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Raw, json

from klpm.engine.frontend.choice import Delta
from klpm.engine.frontend.scoring import label_scores
from klpm.server.core.generation import Usage
from klpm.server.http.dialect import Encoder
from klpm.server.openai.retrieval.reranking import ANSWERS
from klpm.server.openai.retrieval.schemas import EmbeddingBody, RerankBody

_FEW_RESULTS = 16
_MIN_NORM = 1e-12
"""So that a vector of zeros stays one."""


@dataclass(frozen=True, kw_only=True)
class RankingEncoder(Encoder):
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
            result: dict[str, object] = {"index": index, "relevance_score": scores[index]}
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
class EmbeddingEncoder(Encoder):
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
        vector = _unit_vector(delta.embedding, self.body.dimensions)
        embedding: str | list[float]
        if self.body.encoding_format == "base64":
            embedding = base64.b64encode(vector.tobytes()).decode()
        else:
            embedding = vector.tolist()
        return json.encode({"object": "embedding", "index": delta.index, "embedding": embedding})


def _unit_vector(hidden_state: bytes, dimensions: int | None) -> np.ndarray:
    """The first `dimensions` values, scaled to length 1, as little-endian float32."""
    values = np.frombuffer(hidden_state, np.float32)
    kept = values[:dimensions].astype(np.float64)
    return (kept / max(float(np.linalg.norm(kept)), _MIN_NORM)).astype("<f4")


def _usage(usage: Usage) -> dict[str, object]:
    return {
        "prompt_tokens": usage.prompt_tokens,
        "total_tokens": usage.prompt_tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
    }
