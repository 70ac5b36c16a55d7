"""From a request body to a generation. Every check happens here, before any reply is sent."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from klpm.engine.errors import InvalidRequestError
from klpm.engine.intake import Intake
from klpm.engine.messages import EngineInfo
from klpm.engine.sampling_params import SamplingParams
from klpm.engine.text.reply import Reply
from klpm.engine.text.tokenizer import Tokenizer
from klpm.server.engine_client import EngineClient
from klpm.server.errors import ApiError
from klpm.server.generation import Choice, Generation
from klpm.server.schemas import ChatRequest, CompletionRequest, GenerationRequest

T = TypeVar("T")


class Service:
    def __init__(
        self,
        *,
        name: str,
        root: str,
        engine: EngineClient,
        info: EngineInfo,
        tokenizer: Tokenizer,
        eos_token_ids: Iterable[int | None],
    ) -> None:
        self.name = name
        self.root = root
        self.engine = engine
        self.info = info
        self._tokenizer = tokenizer
        self._intake = Intake(info, eos_token_ids)

    async def complete(self, request: CompletionRequest) -> Generation:
        params = self._check(request)
        prompts = [
            await self._encode(self._tokenizer.encode, prompt)
            if isinstance(prompt, str)
            else prompt
            for prompt in request.prompts()
        ]
        return self._generation(request, params, prompts)

    async def chat(self, request: ChatRequest) -> Generation:
        params = self._check(request)
        messages = [message.model_dump(exclude_none=True) for message in request.messages]
        prompt = await self._encode(self._tokenizer.encode_chat, messages)
        return self._generation(request, params, [prompt])

    def _check(self, request: GenerationRequest) -> SamplingParams:
        if request.model not in (None, self.name):
            message = f"the model {request.model!r:.200} does not exist; this is {self.name!r}"
            raise ApiError(404, message, "model", "model_not_found")
        return request.sampling_params()

    async def _encode(self, encode: Callable[[T], Sequence[int]], value: T) -> Sequence[int]:
        with self.engine.expecting():
            return await asyncio.to_thread(encode, value)

    def _generation(
        self, request: GenerationRequest, params: SamplingParams, prompts: list[Sequence[int]]
    ) -> Generation:
        choices = []
        for index, prompt in enumerate(prompts):
            submission = self._intake.accept(prompt, params)
            self._check_limit(request, len(prompt))
            reply = Reply(self._tokenizer, submission, params.stop)
            choices.append(Choice(index, submission, reply))
        return Generation(self.engine, choices, sum(map(len, prompts)), request.stream)

    def _check_limit(self, request: GenerationRequest, prompt_length: int) -> None:
        """A default limit is cut to what fits. One that the client chose is refused."""
        name, context = request.limit_field, self.info.max_model_len
        if (limit := getattr(request, name)) and prompt_length + limit > context:
            raise InvalidRequestError(
                f"the prompt has {prompt_length} tokens and {name} is {limit}, "
                f"but the maximum context length is {context} tokens",
                name,
            )
