"""`/v1/score` as vLLM's clients know it, under the name `/generative_scoring`."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from msgspec import json

from klpm.engine.frontend.choice import Delta
from klpm.server.core.generation import Usage
from klpm.server.http.dialect import Encoder
from klpm.server.openai.schemas import ScoreRequest


class GenerativeScoringRequest(ScoreRequest):
    neutral: ClassVar[Mapping[str, Any]] = {**ScoreRequest.neutral, "add_special_tokens": True}
    apply_softmax: bool = True
    request_id: str | None = None


class GenerativeScoringEncoder(Encoder):
    """Adds vLLM's `data`, which holds the first label's score for each item."""

    def __init__(self, scores: Encoder, request_id: str) -> None:
        self._scores = scores
        self._request_id = request_id

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        reply = json.decode(self._scores.whole(deltas, usage))
        reply["id"] = f"generative-scoring-{self._request_id}"
        reply["object"] = "list"
        reply["created"] = int(time.time())
        reply["data"] = [
            {"index": index, "object": "score", "score": row[0]}
            for index, row in enumerate(reply["scores"])
        ]
        return json.encode(reply)
