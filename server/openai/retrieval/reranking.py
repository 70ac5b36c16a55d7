"""Reranking as scoring: for each document, the model is asked a question of yes or no.

The wording is the one that Qwen3-Reranker was trained on. The document comes last, so all the
prompts of a request share the query as a prefix, and the cache computes it once.
"""

import re
from collections.abc import Sequence
from functools import cached_property

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError, naming_index
from klpm.engine.frontend.requests import Chat, ScoringRequest
from klpm.engine.loading.pooling import cut_text
from klpm.server.core.service import Service
from klpm.server.openai.schemas import RerankBody

ANSWERS = ("yes", "no")
_TASK = (
    "Judge whether the Document meets the requirements based on the Query and the Instruct "
    'provided. Note that the answer can only be "yes" or "no".'
)
_DEFAULT_INSTRUCTION = "Given a web search query, retrieve relevant passages that answer the query"
_DOCUMENT_ROLE = re.compile(r"""role\b.{0,20}["']document["']""")
_SPARE_TOKENS = 64
"""Extra tokens to read beyond a cut, since the last tokens of a text depend on what follows."""
_USUAL_TOKEN_LENGTH = 4


class Reranker:
    """Turns rerank requests into scoring requests. Safe to call from several threads."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._tokenizer = service.tokenizer
        self._retrieval = service.retrieval

    def scoring_request(self, body: RerankBody) -> ScoringRequest:
        """Makes one prompt for each document. The labels are in the order of `ANSWERS`."""
        if self._retrieval.why_no_reranking:
            raise InvalidRequestError(self._retrieval.why_no_reranking, "model")
        if self._tokenizer.chat_template is None:
            raise InvalidRequestError(
                "reranking needs a chat template, and the model has none: set --chat-template",
                "model",
            )
        labels = self._labels()
        documents = body.texts()
        # An embedder's default prompt is no instruction for reranking.
        instruction = body.instruction or (self._retrieval.prompt if self._retrieval.labels else "")
        repeated = len(body.query) + len(instruction)
        size = sum(repeated + len(document) for document in documents)
        limits.at_most("documents", size, limits.MAX_SCORING_SIZE, "characters with the query")

        query = self._cut(body.query, body.max_tokens_per_query)

        def prompt_of(document: str) -> Sequence[int]:
            chat = self._chat(instruction, query, self._cut(document, body.max_tokens_per_doc))
            return self._service.tokenize(chat, add_special_tokens=False)

        kept = self._service.kept_tokens(body.truncate_prompt_tokens)
        trained = self._retrieval.max_tokens if self._retrieval.labels else None
        prompts = []
        for index, document in enumerate(documents):
            with naming_index(index, len(documents)):
                prompts.append(cut_text(prompt_of(document), prompt_of, trained, kept))
                self._service.check_prompt(prompts[-1])
        return ScoringRequest(
            query=[],
            items=prompts,
            label_token_ids=labels,
            compares_labels=True,
            cache_salt=body.cache_salt,
            priority=body.priority,
        )

    def _labels(self) -> list[int]:
        """The model's own labels, if its files name any and its template asks for them."""
        own = self._retrieval.labels
        if own and self._template_takes_pairs:
            return list(own)
        if own and tuple(self._tokenizer.decode([label]) for label in own) != ANSWERS:
            raise InvalidRequestError(
                "this model's LogitScore has labels other than yes and no, but its chat template "
                "does not read the roles query and document: set --chat-template",
                "model",
            )
        return [self._only_token(answer) for answer in ANSWERS]

    def _only_token(self, answer: str) -> int:
        token_ids = self._tokenizer.encode(answer, add_special_tokens=False, param="model")
        if len(token_ids) != 1:
            raise InvalidRequestError(
                f"this model cannot rerank: {answer!r} is {len(token_ids)} tokens, and not one",
                "model",
            )
        return token_ids[0]

    def _chat(self, instruction: str, query: str, document: str) -> Chat:
        if self._template_takes_pairs:
            turns = [("system", instruction)] if instruction else []
            turns += [("query", query), ("document", document)]
            if self._retrieval.labels and self._retrieval.chat_kwargs:
                return Chat.from_turns(turns, **self._retrieval.chat_kwargs)
        else:
            question = (
                f"<Instruct>: {instruction or _DEFAULT_INSTRUCTION}\n"
                f"<Query>: {query}\n"
                f"<Document>: {document}"
            )
            turns = [("system", _TASK), ("user", question)]
        # With thinking off, the next token is the answer.
        return Chat.from_turns(turns, add_generation_prompt=True, enable_thinking=False)

    @cached_property
    def _template_takes_pairs(self) -> bool:
        """Whether the template writes the question itself, from the roles query and document."""
        return bool(_DOCUMENT_ROLE.search(self._tokenizer.chat_template or ""))

    def _cut(self, text: str, max_tokens: int | None) -> str:
        """Truncates a text to `max_tokens`, without tokenizing much more of it than that."""
        if max_tokens is None:
            return text
        # More than the context is refused later, however much more it is.
        max_tokens = min(max_tokens, self._service.max_model_len)
        wanted = max_tokens + _SPARE_TOKENS
        length = wanted * _USUAL_TOKEN_LENGTH
        while True:
            token_ids = self._tokenizer.encode(text[:length], add_special_tokens=False)
            if len(token_ids) >= wanted or length >= len(text):
                break
            length *= 2
        if len(token_ids) <= max_tokens:
            return text
        kept = self._tokenizer.decode(token_ids[:max_tokens], skip_special_tokens=False)
        return kept.rstrip("\N{REPLACEMENT CHARACTER}")  # The cut may split a character.
