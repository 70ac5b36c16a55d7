"""The operations that every dialect calls, in the engine's own request and result types.

Requests are checked here, so that a bad one is refused before its reply starts.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, TypeVar, get_args

from klpm.engine import limits
from klpm.engine.frontend.boundaries import place_of
from klpm.engine.frontend.choice import Choice
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.requests import (
    Chat,
    EmbeddingRequest,
    GenerationRequest,
    Prompt,
    ScoringRequest,
)
from klpm.server.core.accounts import Books
from klpm.server.core.backlog import Backlog
from klpm.server.core.generation import Generation
from klpm.server.core.metrics import Metrics
from klpm.server.core.misses import History
from klpm.server.core.records import LineWriter, TraceRecorder
from klpm.server.core.tenants import Tenant
from klpm.server.errors import ApiError
from klpm.server.ipc.engine_client import EngineClient
from klpm.server.options import ServerOptions

Lane = Literal["plain", "large", "schema", "score"]
"""A pool of threads. Each kind of slow request has its own, so that it delays no other kind."""
_THREADS_PER_LANE = 4

T = TypeVar("T")


class Service:
    """The methods that read prompts can take long, so call them through `in_thread`."""

    def __init__(
        self,
        *,
        name: str,
        other_names: Sequence[str] = (),
        root: str,
        frontend: Frontend,
        sampling_defaults: Mapping[str, Any],
        engine: EngineClient,
        options: ServerOptions,
        tenants: Sequence[Tenant] = (Tenant(),),
        request_log: LineWriter | None = None,
        trace: TraceRecorder | None = None,
    ) -> None:
        self.name = name
        """The model's name in the API."""
        self.names = tuple(dict.fromkeys([name, *other_names]))
        """The names that a request may use. Replies use the first."""
        self.root = root
        """The model's name as it was given to `klpm serve`."""
        self.sampling_defaults = sampling_defaults
        self.separates_reasoning_in_chat = options.reasoning_parser is not None
        self.engine = engine
        self.tokenizer = frontend.tokenizer
        self.retrieval = frontend.retrieval
        self.kept_tokens = frontend.kept_tokens
        self.max_model_len = frontend.info.max_model_len
        self.tenants, self.request_log = tenants, request_log
        self.metrics = Metrics(name, engine, frontend.info, [tenant.name for tenant in tenants])
        self._books = Books(
            metrics=self.metrics,
            history=History(),
            trace=trace,
            block_size=frontend.info.block_size,
        )
        self._frontend = frontend
        self._backlog = Backlog(options, [tenant.weight for tenant in tenants])
        self._tokenize_limit = frontend.most_tokenized
        self._pools = {
            lane: ThreadPoolExecutor(_THREADS_PER_LANE, thread_name_prefix=lane)
            for lane in get_args(Lane)
        }

    def check_model(self, name: str | None) -> None:
        if name is not None and name not in self.names:
            message = f"the model {name!r:.200} does not exist; this is {self.name!r}"
            raise ApiError(404, message, param="model")

    async def in_thread(self, lane: Lane, work: Callable[[], T], tenant: int = 0) -> T:
        """Runs `work` off the event loop, unless the engine is down or the backlog is full."""
        self.engine.check_health()
        with self._backlog.counting_preparation(tenant):
            return await asyncio.wrap_future(self._pools[lane].submit(work))

    def reset_prefix_cache(self) -> None:
        self.engine.reset_prefix_cache()
        self._books.history.clear()

    def prepare(self, requests: Sequence[GenerationRequest]) -> Generation:
        """Checks and tokenizes requests. Nothing reaches the engine until `Generation.start`."""
        sequences = sum(request.params.n for request in requests)
        limits.at_most("prompt", sequences, limits.MAX_SEQUENCES, "choices with this n")
        for request in requests:
            _check_past_tool_calls(request.prompt)
        choices_by_prompt = self._frontend.prepare(requests, token_limit=self.max_model_len)
        _check_logprob_entries(choices_by_prompt)
        find_place = None
        if requests and isinstance(chat := requests[0].prompt, Chat):  # A chat comes alone.
            token_ids = choices_by_prompt[0][0].prompt_token_ids
            find_place = partial(place_of, chat, token_ids, self.tokenizer)
        return self._generation(choices_by_prompt, find_place)

    def prepare_scoring(self, request: ScoringRequest) -> Generation:
        choices = self._frontend.prepare_scoring(request)
        return self._generation([[choice] for choice in choices])

    def prepare_embedding(self, request: EmbeddingRequest) -> Generation:
        choices = self._frontend.prepare_embedding(request)
        return self._generation([[choice] for choice in choices])

    def tokenize(self, prompt: str | Chat, *, add_special_tokens: bool) -> Sequence[int]:
        _check_past_tool_calls(prompt)
        token_ids = self._frontend.encode(
            prompt, add_special_tokens=add_special_tokens, token_limit=self._tokenize_limit
        )
        limits.at_most("prompt", len(token_ids), self._tokenize_limit, "tokens")
        return token_ids

    def check_prompt(self, token_ids: Sequence[int]) -> None:
        """Refuses a prompt that could not be scored, so that those after it need not be read."""
        self._frontend.intake.checked_prompt(token_ids, needs_reply=False)

    def detokenize(self, token_ids: Sequence[int]) -> str:
        limits.at_most("tokens", len(token_ids), self._tokenize_limit, "token ids")
        checked = self._frontend.intake.token_ids(token_ids, "tokens")
        return self.tokenizer.decode(checked, skip_special_tokens=False)

    def _generation(
        self,
        choices_by_prompt: Sequence[Sequence[Choice]],
        find_place: Callable[[int], str | None] | None = None,
    ) -> Generation:
        return Generation(
            choices_by_prompt,
            engine=self.engine,
            backlog=self._backlog,
            books=self._books,
            find_place=find_place,
        )


def _check_past_tool_calls(prompt: Prompt) -> None:
    """Limits the values in past calls' arguments. The body's limits miss JSON inside a string."""
    if not isinstance(prompt, Chat):
        return
    values = 0
    for message in prompt.messages:
        for call in message.get("tool_calls", ()):
            arguments = call["function"]["arguments"]
            if isinstance(arguments, str):
                values += arguments.count(",") + arguments.count("[") + arguments.count("{")
    limits.at_most("messages", values, limits.MAX_ARGUMENT_VALUES, "values in tool arguments")


def _check_logprob_entries(choices_by_prompt: Sequence[Sequence[Choice]]) -> None:
    """Limits a request's log-probabilities, which stay in memory until the client reads them."""
    entries = 0
    for choices in choices_by_prompt:
        for choice in choices:
            submission = choice.submission
            sampling = submission.sampling
            if sampling.logprobs is not None:
                entries += submission.max_tokens * (1 + sampling.logprobs)
            if sampling.prompt_logprobs is not None:
                entries += submission.prompt_length * (1 + sampling.prompt_logprobs)
    limits.at_most("logprobs", entries, limits.MAX_LOGPROB_ENTRIES, "entries at max_tokens")
