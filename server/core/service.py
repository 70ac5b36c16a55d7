"""From a request body to a response. What can be refused is refused before a reply starts.

These methods can take long, so they run in a thread.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec import json
from starlette.responses import Response

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.intake import Intake
from klpm.engine.frontend.scoring import scoring_prompts
from klpm.engine.protocol import EngineInfo, Submission
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.grammars import json_grammar
from klpm.engine.text.reply import Reply
from klpm.engine.text.tokenizer import Tokenizer
from klpm.engine.text.tool_calls import FORMATS, ToolFormat
from klpm.engine.text.tool_parser import ToolParser
from klpm.server.core.choice import Choice
from klpm.server.core.generation import Generation
from klpm.server.core.metrics import Metrics
from klpm.server.http.responses import StreamResponse, WholeResponse
from klpm.server.ipc.engine_client import EngineClient
from klpm.server.openai import schemas
from klpm.server.openai.formats import ChatFormat, CompletionFormat, Format, scoring_body
from klpm.server.openai.tool_use import callable_functions, chat_grammar


@dataclass(kw_only=True)
class Service:
    name: str
    root: str
    engine: EngineClient
    info: EngineInfo
    tokenizer: Tokenizer
    intake: Intake
    defaults: Mapping[str, Any] = field(default_factory=dict)
    tool_format: ToolFormat = FORMATS["hermes"]

    def __post_init__(self) -> None:
        self.metrics = Metrics(self.name, self.engine, self.info)
        self._context = self.info.max_model_len
        self._tokenize_limit = max(self._context, limits.MAX_TOKENIZE_TOKENS)

    def complete(self, request: schemas.CompletionRequest, request_id: str) -> Response:
        params, sent = request.sampling_params(self.defaults), request.prompts()
        limits.at_most("prompt", len(sent) * params.n, limits.MAX_SEQUENCES, "choices with this n")
        encode = partial(
            self.tokenizer.encode,
            add_special_tokens=request.add_special_tokens,
            limit=self._context,
        )
        prompts = (encode(prompt) if isinstance(prompt, str) else prompt for prompt in sent)
        schema = request.response_format.reply_schema()
        grammar = None if schema is None else json_grammar(schema, "response_format")
        choices = self._choices(request, params, prompts, grammar)
        for prompt, own in zip(sent, choices, strict=True) if request.echo else ():
            for choice in own:
                choice.echo = prompt
        format = CompletionFormat(self.name, request_id, self.tokenizer)
        return self._response(request, choices, format)

    def chat(self, request: schemas.ChatRequest, request_id: str) -> Response:
        params, functions = request.sampling_params(self.defaults), callable_functions(request)
        if functions and not self.tool_format.is_supported:
            message = "tools need the Llama 3 or Hermes format of calls, and this model has another"
            raise InvalidRequestError(message, "tools")
        grammar = chat_grammar(request, functions, self.tool_format, self.tokenizer.added_token_ids)
        prompt = self._encode_chat(request, request.messages, self._context)
        choices = self._choices(request, params, [prompt], grammar)
        names = {function.name for function in functions}
        for choice in choices[0] if names else ():
            choice.tools = ToolParser(self.tool_format, names, request.parallel_tool_calls)
        return self._response(request, choices, ChatFormat(self.name, request_id, self.tokenizer))

    def score(self, request: schemas.ScoreRequest, request_id: str) -> Response:
        prompts = scoring_prompts(
            self.tokenizer, request.query, request.items, request.item_first, self._context
        )
        submissions = self.intake.accept_scoring(
            prompts, request.label_token_ids, request.cache_salt
        )
        choices = [[self._choice(index, one, ())] for index, one in enumerate(submissions)]
        encode = partial(scoring_body, self.name, request.apply_softmax)
        return WholeResponse(Generation(self.engine, self.metrics, choices), encode)

    def tokenize(self, request: schemas.TokenizeRequest, request_id: str) -> Response:
        request.check()
        if request.messages:
            tokens = self._encode_chat(request, request.messages, self._tokenize_limit)
        else:
            tokens = self.tokenizer.encode(
                request.prompt or "",
                add_special_tokens=request.add_special_tokens is not False,
                limit=self._tokenize_limit,
            )
        limits.at_most("prompt", len(tokens), self._tokenize_limit, "tokens")
        return _json(tokens=tokens, count=len(tokens), max_model_len=self.info.max_model_len)

    def detokenize(self, request: schemas.DetokenizeRequest, request_id: str) -> Response:
        limits.at_most("tokens", len(request.tokens), self._tokenize_limit, "token ids")
        tokens = self.intake.token_ids(request.tokens, "tokens")
        return _json(prompt=self.tokenizer.decode(tokens, skip_special_tokens=False))

    def _encode_chat(
        self, request: schemas.Conversation, messages: list[schemas.Message], limit: int
    ) -> list[int]:
        # They are JSON inside strings, which the limits on a body do not see.
        arguments = "".join(c.function.arguments for m in messages for c in m.tool_calls or ())
        values = sum(map(arguments.count, ",[{"))
        limits.at_most("messages", values, limits.MAX_ARGUMENT_VALUES, "values in tool arguments")
        return self.tokenizer.encode_chat(
            [message.model_dump(exclude_none=True) for message in messages],
            tools=[tool.model_dump(exclude_none=True) for tool in request.tools],
            tool_format=self.tool_format,
            add_generation_prompt=request.add_generation_prompt,
            template_kwargs=request.chat_template_kwargs,
            limit=limit,
        )

    def _choices(
        self,
        request: schemas.GenerationRequest,
        params: SamplingParams,
        prompts: Iterable[Sequence[int]],
        grammar: str | None,
    ) -> list[list[Choice]]:
        choices = []
        for index, prompt in enumerate(prompts):
            submissions = enumerate(self.intake.accept(prompt, params, grammar), index * params.n)
            self._check_limit(request, len(prompt))
            choices.append([self._choice(*numbered, params.stop) for numbered in submissions])
        if params.logprobs is not None:  # They are held until the client has read them.
            is_echoed = params.prompt_logprobs is not None
            every = (choice.submission for own in choices for choice in own)
            tokens = sum(one.prompt_length * is_echoed + one.max_tokens for one in every)
            entries = tokens * (1 + params.logprobs)
            limits.at_most("logprobs", entries, limits.MAX_LOGPROB_ENTRIES, "entries at max_tokens")
        return choices

    def _choice(self, index: int, submission: Submission, stop: Sequence[str]) -> Choice:
        return Choice(index, submission, Reply(self.tokenizer, submission, stop))

    def _check_limit(self, request: schemas.GenerationRequest, prompt_length: int) -> None:
        """A default limit is cut to what fits. One that the client chose is refused."""
        name, context = request.limit_field, self.info.max_model_len
        if (limit := getattr(request, name)) and prompt_length + limit > context:
            raise InvalidRequestError(
                f"the prompt has {prompt_length} tokens and {name} is {limit}, "
                f"but the maximum context length is {context} tokens",
                name,
            )

    def _response(
        self, request: schemas.GenerationRequest, choices: list[list[Choice]], format: Format
    ) -> Response:
        generation = Generation(self.engine, self.metrics, choices)
        if request.stream:
            return StreamResponse(generation, format, request.stream_options)
        return WholeResponse(generation, format.whole)


def _json(**body: object) -> Response:
    return Response(json.encode(body), media_type="application/json")
