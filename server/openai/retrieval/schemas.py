"""The request bodies of reranking and embeddings."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from klpm.engine import limits
from klpm.server.http.fields import Body, must_be
from klpm.server.openai.prompts import OneOrMorePrompts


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
    input: OneOrMorePrompts
    dimensions: int | None = Field(None, ge=1)
    encoding_format: Literal["float", "base64"] = "float"
    add_special_tokens: bool = True
