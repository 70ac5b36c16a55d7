"""What the OpenAPI document says of the responses."""

from typing import Literal

from pydantic import BaseModel, Field


class RetrievalUsage(BaseModel):
    prompt_tokens: int
    total_tokens: int
    prompt_tokens_details: dict[Literal["cached_tokens"], int]


class RankedDocument(BaseModel):
    index: int
    relevance_score: float = Field(ge=0, le=1)
    document: dict[Literal["text"], str] = {}


class RankingMeta(BaseModel):
    tokens: dict[Literal["input_tokens", "output_tokens"], int]
    cached_tokens: int


class Ranking(BaseModel):
    id: str
    model: str
    results: list[RankedDocument]
    usage: RetrievalUsage
    meta: RankingMeta


class Embedding(BaseModel):
    object: Literal["embedding"]
    index: int
    embedding: list[float] | str


class EmbeddingList(BaseModel):
    object: Literal["list"]
    model: str
    data: list[Embedding]
    usage: RetrievalUsage
