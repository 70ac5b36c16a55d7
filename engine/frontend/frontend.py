"""Turns plain requests into choices: checks them, applies the chat template and tokenizes."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from klpm.engine.frontend.choice import Choice
from klpm.engine.frontend.intake import Intake
from klpm.engine.frontend.priorities import checked_priority, one_for_each
from klpm.engine.frontend.requests import (
    Chat,
    EmbeddingRequest,
    GenerationRequest,
    Prompt,
    ScoringRequest,
)
from klpm.engine.frontend.scoring import scoring_prompts
from klpm.engine.frontend.tool_use import ToolUse
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineInfo, Submission
from klpm.engine.text.grammars import json_grammar
from klpm.engine.text.reply import Reply
from klpm.engine.text.tokenizer import Tokenizer
from klpm.engine.text.tool_calls import format_for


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
    ) -> None:
        self.tokenizer = tokenizer
        self.info = info
        self.intake = Intake(info, eos_token_ids)
        self._tool_format = format_for(tool_call_parser, tokenizer.chat_template)
        self._scheduling = scheduling or SchedulerOptions()

    def prepare(
        self, requests: Sequence[GenerationRequest], *, token_limit: int | None = None
    ) -> list[list[Choice]]:
        """The choices of each request. `token_limit` is as in `encode`."""
        # Checking a schema is slow, and a batch often shares one. The key is the schema's id.
        grammars: dict[int, str] = {}
        prepared = []
        index = 0
        for request in requests:
            params = request.params
            priority = checked_priority(request.priority, self._scheduling)
            schema = params.json_schema
            tool_use = None
            grammar = None
            if request.tool_choice is not None:
                tool_use = ToolUse(request.prompt, request.tool_choice, self._tool_format)
                added_tokens = self.tokenizer.added_token_ids
                grammar = tool_use.grammar(schema, request.schema_field, added_tokens)
            elif schema is not None:
                if id(schema) not in grammars:
                    grammars[id(schema)] = json_grammar(schema, request.schema_field)
                grammar = grammars[id(schema)]

            token_ids = self.encode(
                request.prompt,
                add_special_tokens=request.add_special_tokens,
                token_limit=token_limit,
            )
            submissions = self.intake.accept(token_ids, params, grammar, priority)

            choices = []
            for submission in submissions:
                reply = Reply(self.tokenizer, submission, params.stop)
                tools = tool_use.new_parser() if tool_use else None
                choices.append(Choice(index=index, submission=submission, reply=reply, tools=tools))
                index += 1
            prepared.append(choices)
        return prepared

    def prepare_scoring(self, request: ScoringRequest) -> list[Choice]:
        """One choice for each item."""
        priorities = [
            checked_priority(priority, self._scheduling)
            for priority in one_for_each(request.priority, len(request.items))
        ]
        prompts = scoring_prompts(
            self.tokenizer,
            query=request.query,
            items=request.items,
            item_first=request.item_first,
            context=self.info.max_model_len,
        )
        submissions = self.intake.accept_scoring(
            prompts, request.label_token_ids, request.cache_salt
        )
        return [
            self._choice_without_text(index, replace(submission, priority=priorities[index]))
            for index, submission in enumerate(submissions)
        ]

    def prepare_embedding(self, request: EmbeddingRequest) -> list[Choice]:
        """One choice for each input."""
        priority = checked_priority(request.priority, self._scheduling)
        choices = []
        for index, prompt in enumerate(request.inputs):
            token_ids = self.encode(
                prompt,
                add_special_tokens=request.add_special_tokens,
                token_limit=self.info.max_model_len,
            )
            submission = self.intake.accept_embedding(token_ids, request.cache_salt)
            choices.append(self._choice_without_text(index, replace(submission, priority=priority)))
        return choices

    def encode(
        self, prompt: Prompt, *, add_special_tokens: bool, token_limit: int | None
    ) -> Sequence[int]:
        """Text of far more than `token_limit` tokens is refused without reading all of it."""
        if isinstance(prompt, Chat):
            return self.tokenizer.encode_chat(
                prompt.messages,
                tools=prompt.tools,
                tool_format=self._tool_format,
                add_generation_prompt=prompt.add_generation_prompt,
                template_kwargs=prompt.template_kwargs,
                limit=token_limit,
            )
        if isinstance(prompt, str):
            return self.tokenizer.encode(
                prompt, add_special_tokens=add_special_tokens, limit=token_limit
            )
        return prompt

    def _choice_without_text(self, index: int, submission: Submission) -> Choice:
        reply = Reply(self.tokenizer, submission, stop=())
        return Choice(index=index, submission=submission, reply=reply, tools=None)
