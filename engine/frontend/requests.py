"""What a caller can ask for, as plain data. `LLM` and each API dialect translate into these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from klpm.engine.errors import InvalidRequestError
from klpm.engine.sampling.params import SamplingParams

TextOrIds = str | Sequence[int]
Priorities = int | Sequence[int] | None
"""One for all prompts, or one for each. Lower runs first. None means 0, as in vLLM."""


@dataclass(frozen=True, kw_only=True)
class Chat:
    """A conversation for the model's chat template, in the form that templates read."""

    messages: Sequence[Mapping[str, Any]]
    """Each has `role` and `content`, and may have `tool_calls` and `reasoning_content`."""
    tools: Sequence[Mapping[str, Any]] = ()
    """Each is `{"type": "function", "function": {"name": ..., "parameters": ...}}`."""
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    """Whether the reply goes on from the end of the last message."""
    reasoning_effort: str | None = None
    """As in OpenAI's API. "none" turns thinking off, if the template can."""
    template_kwargs: Mapping[str, Any] | None = None
    cache_marks: Sequence[str] = ()
    """The texts that the client has marked with `cache_control`, in order."""
    marked_tools: Sequence[int] = ()
    """The indices of the tools that have such a mark."""

    @property
    def is_continued(self) -> bool:
        """transformers takes `continue_final_message` beside the template's variables."""
        asked = (self.template_kwargs or {}).get("continue_final_message") or False
        if not isinstance(asked, bool):
            param = "chat_template_kwargs"
            raise InvalidRequestError(f"{param}.continue_final_message must be a boolean", param)
        return self.continue_final_message or asked

    @classmethod
    def from_turns(
        cls, turns: Iterable[tuple[str, str]], /, add_generation_prompt: bool, **variables: Any
    ) -> Self:
        """Each turn is a role and its text. The `variables` go to the template."""
        return cls(
            messages=[{"role": role, "content": content} for role, content in turns],
            add_generation_prompt=add_generation_prompt,
            template_kwargs=variables,
        )


Prompt = TextOrIds | Chat


@dataclass(frozen=True, kw_only=True)
class ToolChoice:
    """How a reply may use the tools of its `Chat`."""

    mode: Literal["auto", "none", "required"] = "auto"
    function: str | None = None
    """With `required`: the reply is one call of this function."""
    allowed: frozenset[str] | None = None
    """The only functions that may be called. The prompt still shows all, and so stays cached."""
    parallel: bool = True
    """Whether one reply may hold several calls."""


@dataclass(frozen=True, kw_only=True)
class GenerationRequest:
    """Asks for `params.n` replies to one prompt."""

    prompt: Prompt
    params: SamplingParams
    add_special_tokens: bool = True
    """Applies only to a prompt that is text."""
    tool_choice: ToolChoice | None = None
    """With None, the reply is not searched for tool calls."""
    schema_field: str = "json_schema"
    """The caller's name for `params.json_schema`, for error messages."""
    is_schema_strict: bool = True
    """If not, the keywords of the schema that cannot be enforced are left out."""
    separates_reasoning: bool = False
    """Whether reasoning comes as `Thought` parts. If not, it stays in the text, with its tags."""
    budget_tokens: int | None = None
    """The most tokens of reasoning, with its tags."""
    priority: int = 0
    """Lower runs first."""
    prediction: str = ""
    """What the caller expects the reply to be. It can make the reply faster, but not different."""


@dataclass(frozen=True, kw_only=True)
class ScoringRequest:
    """Asks, for each item, how likely each label is as the next token after query and item."""

    query: TextOrIds
    items: Sequence[TextOrIds]
    label_token_ids: Sequence[int]
    item_first: bool = False
    compares_labels: bool = False
    """The caller uses only the differences between the labels' log-probabilities."""
    cache_salt: str | None = None
    priority: Priorities = 0


@dataclass(frozen=True, kw_only=True)
class EmbeddingRequest:
    """Asks for the hidden state of each input's last token."""

    inputs: Sequence[TextOrIds]
    dimensions: int | None = None
    """How many of the first values to keep. The default is the model's."""
    truncate_prompt_tokens: int | None = None
    add_special_tokens: bool = True
    cache_salt: str | None = None
    priority: int = 0
