"""Turns plain requests into choices: checks them, applies the chat template and tokenizes."""

import logging
from collections.abc import Iterable, Sequence
from threading import Lock
from typing import Any

from msgspec.structs import replace

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError, PromptTooLongError, naming_index
from klpm.engine.frontend.boundaries import shared_ends
from klpm.engine.frontend.choice import Choice
from klpm.engine.frontend.intake import Intake, checked_priority, one_for_each
from klpm.engine.frontend.reply_form import ReplyForm, reasoning_after, reply_form, thinking_budget
from klpm.engine.frontend.requests import (
    Chat,
    EmbeddingRequest,
    GenerationRequest,
    Prompt,
    ScoringRequest,
    TextOrIds,
)
from klpm.engine.frontend.scoring import check_items, scoring_prompt
from klpm.engine.loading.pooling import Retrieval, cut_text
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineInfo, Submission
from klpm.engine.text.replies.reasoning import HARMONY, reasoning_tags
from klpm.engine.text.replies.reply import Reply
from klpm.engine.text.replies.tool_calls import ToolFormat
from klpm.engine.text.tokenizer.tokenizer import Tokenizer

logger = logging.getLogger("klpm")


class Frontend:
    """Submits nothing, so a refusal leaves nothing to undo. Safe to call from several threads."""

    def __init__(
        self,
        *,
        tokenizer: Tokenizer,
        info: EngineInfo,
        eos_token_ids: Iterable[int],
        tool_call_parser: str = "auto",
        reasoning_parser: str = "auto",
        scheduling: SchedulerOptions | None = None,
        retrieval: Retrieval | None = None,
    ) -> None:
        self.tokenizer = tokenizer
        self.info = info
        self.retrieval = retrieval or Retrieval()
        self.most_tokenized = max(info.max_model_len, limits.MAX_TOKENIZE_TOKENS)
        """The limit for a text that need not fit in the context."""
        self._tool_call_parser = tool_call_parser
        self._reasoning_tags = reasoning_tags(reasoning_parser, tokenizer.chat_template)
        other_ends = [HARMONY.closing] if self._reasoning_tags == HARMONY else []
        self.intake = Intake(info, eos_token_ids, tokenizer.special_tokens_in(other_ends))
        self._scheduling = scheduling or SchedulerOptions()
        self._first_embedding = Lock()
        """Taken by the first request for embeddings, and never released."""

    def prepare(
        self, requests: Sequence[GenerationRequest], *, token_limit: int | None = None
    ) -> list[list[Choice]]:
        """Returns the choices of each request. `token_limit` is as in `encode`."""
        forms: dict[object, ReplyForm] = {}
        prepared = []
        index = 0
        for place, request in enumerate(requests):
            params = request.params
            priority = checked_priority(request.priority, self._scheduling)
            self._check_allowed_tokens(params.allowed_token_ids or ())
            with naming_index(place, len(requests)):
                token_ids = self._prompt_of(request, token_limit)
                token_ids = self.intake.checked_prompt(token_ids, params.max_tokens != 0)
            form = self._form_of(request, token_ids, forms)
            submissions = self.intake.accept(
                token_ids,
                params,
                grammar=form.grammar,
                priority=priority,
                prediction=self._prediction_of(request),
                thinking=thinking_budget(request, self.tokenizer, form.reasoning),
                shared_ends=self._shared_ends(request.prompt, token_ids),
            )
            choices = []
            for submission in submissions:
                reply = Reply(
                    self.tokenizer,
                    submission,
                    params.stop,
                    keeps_stop=params.include_stop_str_in_output,
                    skip_special_tokens=params.skip_special_tokens,
                    visible=form.visible_token_ids,
                )
                parser = form.new_parser()
                choices.append(
                    Choice(index=index, submission=submission, reply=reply, parser=parser)
                )
                index += 1
            prepared.append(choices)
        return prepared

    def prepare_scoring(self, request: ScoringRequest) -> list[Choice]:
        """One choice for each item."""
        priorities = [
            checked_priority(priority, self._scheduling)
            for priority in one_for_each(request.priority, len(request.items))
        ]
        check_items(request.query, request.items)
        prompts = []
        for index, item in enumerate(request.items):
            with naming_index(index, len(request.items)):
                prompt = scoring_prompt(request, item, self.tokenizer, self.info.max_model_len)
                prompts.append(self.intake.checked_prompt(prompt, needs_reply=False))
        submissions = self.intake.accept_scoring(
            prompts, request.label_token_ids, request.cache_salt, request.compares_labels
        )
        return [
            self._choice_without_text(index, replace(submission, priority=priorities[index]))
            for index, submission in enumerate(submissions)
        ]

    def prepare_embedding(self, request: EmbeddingRequest) -> list[Choice]:
        """One choice for each input."""
        priority = checked_priority(request.priority, self._scheduling)
        size = self.info.embedding_size
        if request.dimensions and request.dimensions > size:
            message = f"dimensions must be at most {size}, the size of this model's embeddings"
            raise InvalidRequestError(message, "dimensions")
        dimensions = request.dimensions or self.retrieval.dimensions

        kept = self.kept_tokens(request.truncate_prompt_tokens)

        def prompt_of(given: TextOrIds) -> Sequence[int]:
            return self.encode(
                self._embedding_prompt(given),
                add_special_tokens=request.add_special_tokens,
                token_limit=self.most_tokenized if kept else self.info.max_model_len,
            )

        choices = []
        for index, given in enumerate(request.inputs):
            with naming_index(index, len(request.inputs)):
                token_ids = prompt_of(given)
                if isinstance(given, str):
                    token_ids = cut_text(token_ids, prompt_of, self.retrieval.max_tokens, kept)
                token_ids = self.intake.checked_prompt(token_ids[:kept], needs_reply=False)
            submission = self.intake.accept_embedding(token_ids, request.cache_salt)
            submission = replace(submission, priority=priority)
            choices.append(self._choice_without_text(index, submission, dimensions))
        if not self.retrieval.names_pooling and self._first_embedding.acquire(blocking=False):
            logger.warning(
                "This model's files name no pooling, so its embeddings are its last token's hidden "
                "state. Unless it was trained for that, they will retrieve badly."
            )
        return choices

    def encode(
        self, prompt: Prompt, *, add_special_tokens: bool, token_limit: int | None
    ) -> Sequence[int]:
        """Text of far more than `token_limit` tokens is refused without reading all of it."""
        try:
            return self._encode(prompt, add_special_tokens, token_limit)
        except PromptTooLongError as error:
            if token_limit != self.info.max_model_len:
                error.args = (f"{error.opening}, the most that klpm tokenizes for one prompt",)
            raise

    def kept_tokens(self, truncate_prompt_tokens: int | None) -> int | None:
        """For a prompt that gets no reply. -1 keeps all that fit."""
        if truncate_prompt_tokens is None or truncate_prompt_tokens > 0:
            return truncate_prompt_tokens
        if truncate_prompt_tokens != -1:
            param = "truncate_prompt_tokens"
            raise InvalidRequestError(f"{param} must be -1 or at least 1", param)
        return self.intake.context

    def _encode(
        self, prompt: Prompt, add_special_tokens: bool, token_limit: int | None
    ) -> Sequence[int]:
        if isinstance(prompt, Chat):
            return self.tokenizer.encode_chat(
                prompt.messages,
                tools=prompt.tools,
                tool_format=self._tool_format(prompt),
                continue_final_message=prompt.is_continued,
                add_generation_prompt=prompt.add_generation_prompt,
                template_kwargs=_template_variables(prompt),
                limit=token_limit,
            )
        if isinstance(prompt, str):
            return self.tokenizer.encode(
                prompt, add_special_tokens=add_special_tokens, limit=token_limit
            )
        return prompt

    def _embedding_prompt(self, given: TextOrIds) -> Prompt:
        """Words a text as the model's files ask. Token ids stay as they are."""
        retrieval = self.retrieval
        if not isinstance(given, str):
            return given
        if retrieval.chat_kwargs is None:
            return retrieval.prompt + given
        turns = [("system", retrieval.prompt)] if retrieval.prompt else []
        return Chat.from_turns([*turns, ("user", given)], **retrieval.chat_kwargs)

    def _prompt_of(self, request: GenerationRequest, token_limit: int | None) -> Sequence[int]:
        if token_limit and request.params.truncate_prompt_tokens:
            token_limit = self.most_tokenized
        token_ids = self.encode(
            request.prompt, add_special_tokens=request.add_special_tokens, token_limit=token_limit
        )
        return self.intake.truncated(token_ids, request.params)

    def _shared_ends(self, prompt: Prompt, token_ids: Sequence[int]) -> Sequence[int]:
        if self.info.takes_checkpoints and isinstance(prompt, Chat):
            return shared_ends(prompt, token_ids, self.tokenizer)
        return ()

    def _prediction_of(self, request: GenerationRequest) -> Sequence[int]:
        if not request.prediction:
            return ()
        context = self.info.max_model_len
        try:
            token_ids = self.tokenizer.encode(
                request.prediction, add_special_tokens=False, param="prediction", limit=context
            )
        except PromptTooLongError:  # Its wording would make clients shorten the chat.
            message = f"prediction has more tokens than the limit of {context}"
            raise InvalidRequestError(message, "prediction") from None
        limits.at_most("prediction", len(token_ids), context, "tokens")
        return token_ids

    def _form_of(
        self, request: GenerationRequest, token_ids: Sequence[int], known: dict[object, ReplyForm]
    ) -> ReplyForm:
        """Caches forms in `known`, since a grammar is slow to check and a batch often shares it."""
        reasoning = None
        if self._reasoning_tags:
            reasoning = reasoning_after(request, token_ids, self.tokenizer, self._reasoning_tags)
        if isinstance(request.prompt, Chat) and request.tool_choice:
            return reply_form(request, self.tokenizer, reasoning, self._tool_format(request.prompt))
        params = request.params
        constraint = params.structured_outputs or params.json_schema
        key = (id(constraint), params.stop, request.is_schema_strict, reasoning)
        if key not in known:
            known[key] = reply_form(request, self.tokenizer, reasoning, tool_format=None)
        return known[key]

    def _tool_format(self, chat: Chat) -> ToolFormat | None:
        return self.tokenizer.tool_format(self._tool_call_parser, has_tools=bool(chat.tools))

    def _check_allowed_tokens(self, token_ids: Sequence[int]) -> None:
        """Refuses ids past the tokenizer's: a model may have rows for them, but never picks one."""
        size = self.tokenizer.vocab_size
        param = "allowed_token_ids"
        if size and token_ids and max(self.intake.token_ids(token_ids, param)) >= size:
            raise InvalidRequestError(f"{param} must hold token ids from 0 to {size - 1}", param)

    def _choice_without_text(
        self, index: int, submission: Submission, dimensions: int | None = None
    ) -> Choice:
        reply = Reply(self.tokenizer, submission, stop=())
        return Choice(
            index=index, submission=submission, reply=reply, parser=None, dimensions=dimensions
        )


def _template_variables(chat: Chat) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    if chat.reasoning_effort is not None:
        thinks = chat.reasoning_effort != "none"
        # Families of models differ in what they call the switch.
        variables = {"enable_thinking": thinks, "thinking": thinks}
        variables["reasoning_effort"] = chat.reasoning_effort
    return {**variables, **(chat.template_kwargs or {})}
