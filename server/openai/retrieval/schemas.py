"""The request bodies, and what the OpenAPI document says of the responses."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, Field

from klpm.engine import limits
from klpm.server.http.fields import Body, TokenIds, must_be

_Input = str | TokenIds
_Inputs = Annotated[list[_Input], Field(max_length=limits.MAX_SEQUENCES, fail_fast=True)]


class RetrievalBody(Body):
    model: str | None = None
    cache_salt: str | None = None
    priority: int = 0
    user: str | None = None


class Document(Body):
    text: str


class RerankBody(RetrievalBody):
    neutral: ClassVar[Mapping[str, Any]] = {"rank_fields": ["text"], "return_embeddings": False}
    query: str
    documents: list[
        Annotated[str | Document, must_be("a string or an object whose only field is text")]
    ] = Field(max_length=limits.MAX_SEQUENCES, fail_fast=True)
    instruction: str | None = None
    top_n: int = Field(0, ge=0, description="0 returns every document.")
    return_documents: bool = True
    max_tokens_per_doc: int | None = Field(None, ge=1)
    max_tokens_per_query: int | None = Field(None, ge=1)

    def texts(self) -> list[str]:
        return [item if isinstance(item, str) else item.text for item in self.documents]


class EmbeddingBody(RetrievalBody):
    input: Annotated[
        _Input | _Inputs,
        must_be(
            f"a string, a list of token ids, or a list of up to {limits.MAX_SEQUENCES} of those"
        ),
    ]
    dimensions: int | None = Field(None, ge=1)
    encoding_format: Literal["float", "base64"] = "float"
    add_special_tokens: bool = True

    def inputs(self) -> list[_Input]:
        """A list of integers is one input, and so is an empty list."""
        given: Any = self.input
        if isinstance(given, list) and given and not isinstance(given[0], int):
            return given
        return [given]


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
