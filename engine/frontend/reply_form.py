"""Chooses the grammar that constrains a request's replies, and the parser that reads them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest, ToolChoice
from klpm.engine.protocol import ThinkingBudget
from klpm.engine.text.chat.messages import plain_messages
from klpm.engine.text.replies import harmony
from klpm.engine.text.replies.grammars import ReplyGrammar, answer_rule
from klpm.engine.text.replies.reasoning import HARMONY, Reasoning, ReasoningTags
from klpm.engine.text.replies.reply_parser import ReplyParser
from klpm.engine.text.replies.tool_calls import Schema, ToolFormat
from klpm.engine.text.replies.tool_parser import Callables
from klpm.engine.text.tokenizer.tokenizer import Tokenizer

_NO_ARGUMENTS = {"properties": {}, "additionalProperties": False}
_TAIL_TOKENS = 32
"""Enough to hold a tag that ends the prompt, even at one token for each character."""


@dataclass(frozen=True, kw_only=True)
class ReplyForm:
    grammar: str | None
    reasoning: Reasoning | None
    callables: Callables | None
    visible_token_ids: frozenset[int]
    """The special tokens that a parser or a stop string must see."""

    def new_parser(self) -> ReplyParser | None:
        if self.reasoning or self.callables:
            return ReplyParser(self.reasoning, self.callables)
        return None


def reasoning_after(
    request: GenerationRequest, token_ids: Sequence[int], tokenizer: Tokenizer, tags: ReasoningTags
) -> Reasoning | None:
    """Says how the reply may reason. None if the prompt is no chat, or is past the reasoning."""
    chat = request.prompt
    if not isinstance(chat, Chat):
        return None
    is_apart = request.separates_reasoning or tags == HARMONY  # Its channels are no text.
    closed = Reasoning(tags=tags, is_open=False, shown="apart" if is_apart else "in_text")
    if chat.is_continued:
        begun = plain_messages(chat.messages[-1:])[0]["content"].strip()
        if begun.startswith(tags.opening) and tags.closing not in begun:
            return replace(closed, is_open=True)
        if begun:
            return None
    tail = tokenizer.decode(token_ids[-_TAIL_TOKENS:], skip_special_tokens=False)
    if tail.rstrip().endswith(tags.opening):
        return replace(closed, is_open=True, written_opening=tail[tail.rindex(tags.opening) :])
    return None if tail.rstrip().endswith(tags.closing) else closed


def thinking_budget(
    request: GenerationRequest, tokenizer: Tokenizer, reasoning: Reasoning | None
) -> ThinkingBudget | None:
    budget, max_tokens = request.budget_tokens, request.params.max_tokens
    if reasoning is None or budget is None:
        return None
    # Anthropic requires a budget below max_tokens, so clients that want no limit send one less.
    if max_tokens is not None and budget >= max_tokens - 1:
        return None
    opening, closing = reasoning.tags
    added = tokenizer.added_token_ids
    opening_ids = tokenizer.encode(opening, add_special_tokens=False)
    if opening_ids[0] not in added.values() or closing not in added:
        raise InvalidRequestError(
            f"budget_tokens cannot be enforced, since this model has no tokens for {opening} and "
            f"{closing}. Leave it out, or raise it to max_tokens - 1",
            "budget_tokens",
        )
    return ThinkingBudget(
        tokens=budget,
        opening_ids=opening_ids,
        closing_id=added[closing],
        is_open=reasoning.is_open,
    )


def reply_form(
    request: GenerationRequest,
    tokenizer: Tokenizer,
    reasoning: Reasoning | None,
    tool_format: ToolFormat | None,
) -> ReplyForm:
    params = request.params
    param = None  # The field that needs a grammar, if one does.
    answer = None
    if params.structured_outputs:
        param = "structured_outputs"
        answer = answer_rule(params.structured_outputs, param, strict=True)
    elif params.json_schema is not None:
        param = request.schema_field
        answer = answer_rule({"json": params.json_schema}, param, request.is_schema_strict)

    callables = None
    must_call = False
    if isinstance(request.prompt, Chat) and request.tool_choice:
        callables = _callables_of(request.prompt, request.tool_choice, tool_format)
        must_call = request.tool_choice.mode == "required"
    is_free_text = answer is None and not must_call
    if reasoning and reasoning.shown == "in_text" and not is_free_text:
        # The text must hold only the answer, so the model reasons only if the prompt began to.
        reasoning = replace(reasoning, shown="not") if reasoning.is_open else None

    is_harmony = harmony.is_harmony(reasoning, callables)
    grammar = (harmony.HarmonyGrammar if is_harmony else ReplyGrammar)(
        tokenizer.added_token_ids, reasoning
    )
    if answer is not None and not must_call:
        grammar.allow_answer(answer)
    if isinstance(request.prompt, Chat) and callables:
        strict = _strict_functions(request.prompt, callables)
        # A grammar ends a reply with EOS, which these forbid. They win over an optional call.
        forbids_eos = params.ignore_eos or params.min_tokens
        is_limited = bool(strict) or len(callables.functions) < len(request.prompt.tools)
        if (is_limited and not forbids_eos) or not is_free_text:
            grammar.allow_calls(callables, strict, amid_text=is_free_text)
            param = "tools" if must_call or is_free_text else param

    wanted = [*params.stop, *(harmony.MARKS if is_harmony else ())]
    if reasoning:
        wanted += reasoning.tags
    if callables:
        wanted += callables.format.marks
    return ReplyForm(
        grammar=grammar.checked(param) if param else None,
        reasoning=reasoning,
        callables=callables,
        visible_token_ids=tokenizer.special_tokens_in(wanted),
    )


def _callables_of(chat: Chat, choice: ToolChoice, format: ToolFormat | None) -> Callables | None:
    functions: dict[str, Schema] = {}
    for tool in chat.tools:
        function = tool["function"]
        if function["name"] in functions:
            raise InvalidRequestError("tools has two functions of one name", "tools")
        functions[function["name"]] = function.get("parameters") or _NO_ARGUMENTS
    wanted = choice.allowed if choice.function is None else {choice.function}
    if wanted is not None:
        functions = {name: schema for name, schema in functions.items() if name in wanted}
    if len(functions) < len(wanted or ()) or (choice.mode == "required" and not functions):
        raise InvalidRequestError("tool_choice asks for a function that tools lacks", "tool_choice")
    if choice.mode == "none" or not functions:
        return None
    if format is None:
        raise InvalidRequestError(
            "tools cannot be used: no parser reads the calls that this model's chat template "
            "writes (see --tool-call-parser)",
            "tools",
        )
    several = choice.parallel and choice.function is None
    return Callables(format=format, functions=functions, several=several)


def _strict_functions(chat: Chat, callables: Callables) -> set[str]:
    names = {tool["function"]["name"] for tool in chat.tools if tool["function"].get("strict")}
    return names & callables.functions.keys()
