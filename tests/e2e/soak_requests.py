"""The soak's seeded requests: what each route is sent, and which of it must be refused."""

from dataclasses import dataclass

KIND_WEIGHTS = {"greedy": 4, "good": 8, "bad": 3, "leave": 4}
TOO_LONG = "~" * 600
SCHEMA = {
    "type": "object",
    "properties": {"a": {"enum": ["bc", 3]}},
    "required": ["a"],
    "additionalProperties": False,
}
FUNCTION = {"name": "f", "parameters": SCHEMA}
PREFILLED = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": "the"}]
GOOD_SAMPLING = (
    {"n": 3, "top_p": 0.8},
    {"presence_penalty": 1, "logit_bias": {"7": 3}, "min_tokens": 1},
    {"stop": ["e", "th"], "cache_salt": "other", "include_stop_str_in_output": True},
    {"response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}}},
    {"structured_outputs": {"regex": "[a-f]{1,5}"}},
    {"structured_outputs": {"choice": ["red", "green"]}},
    {"structured_outputs": {"grammar": 'root ::= "a" | "b" root'}},
    {"allowed_token_ids": [3, 8, 9], "skip_special_tokens": False},
    {"prompt_logprobs": 1, "stream": False},
    {"truncate_prompt_tokens": 5, "return_token_ids": True, "request_id": "same"},
)
BAD_SAMPLING = (
    {"temperature": -1},
    {"n": 0},
    {"allowed_token_ids": [10**6]},
    {"structured_outputs": {"regex": "("}},
    {"prompt_logprobs": 1, "stream": True},
    {"truncate_prompt_tokens": -2},
)


@dataclass(frozen=True)
class Route:
    """`good` and `bad` hold sets of fields, of which one is added to a plain request."""

    weight: int
    good: tuple[dict, ...]
    bad: tuple[dict, ...]


SCORING = Route(1, good=({"apply_softmax": True},), bad=({"label_token_ids": [10**6]},))
ROUTES = {
    "/v1/completions": Route(
        6,
        good=(*GOOD_SAMPLING, {"echo": True, "logprobs": 2}),
        bad=(*BAD_SAMPLING, {"prompt": [-1]}, {"prompt": [5] * 600}),
    ),
    "/v1/chat/completions": Route(
        3,
        good=(
            *GOOD_SAMPLING,
            {"messages": PREFILLED, "continue_final_message": True},
            {"tools": [{"type": "function", "function": FUNCTION}], "tool_choice": "required"},
        ),
        bad=(*BAD_SAMPLING, {"messages": []}),
    ),
    "/v1/responses": Route(
        3,
        good=(
            {"instructions": "Hello", "store": False},
            {"input": PREFILLED, "reasoning": {"effort": "none"}},
            {"text": {"format": {"type": "json_schema", "name": "s", "schema": SCHEMA}}},
            {"tools": [{"type": "function", **FUNCTION}], "tool_choice": "required"},
            {"tools": [{"type": "function", "strict": True, **FUNCTION}]},
        ),
        bad=(
            {"input": TOO_LONG},
            {"previous_response_id": "resp_absent"},
            {"tools": [{"type": "web_search"}]},
        ),
    ),
    "/v1/messages": Route(
        3,
        good=(
            {"system": "Hello", "stop_sequences": ["e", "th"]},
            {"messages": PREFILLED},
            {"max_tokens": 0},
            {"output_config": {"format": {"type": "json_schema", "schema": SCHEMA}}},
            {"tools": [{"name": "f", "input_schema": SCHEMA}], "tool_choice": {"type": "any"}},
        ),
        bad=({"system": TOO_LONG}, {"max_tokens": -1}, {"messages": []}),
    ),
    "/v1/messages/count_tokens": Route(1, good=({"system": TOO_LONG},), bad=({"messages": []},)),
    "/v1/rerank": Route(
        1,
        good=({"top_n": 1}, {"documents": [{"text": TOO_LONG}], "max_tokens_per_doc": 4}),
        bad=({"documents": ["red", TOO_LONG]}, {"top_n": -1}),
    ),
    "/v1/embeddings": Route(
        1,
        good=({"dimensions": 8}, {"encoding_format": "base64"}),
        bad=({"input": ["red", TOO_LONG]}, {"dimensions": 10**4}, {"input": [[-1]]}),
    ),
    "/v1/score": SCORING,
    "/generative_scoring": SCORING,
}


def plain_body(path, rng, max_tokens):
    shared_prefix = [rng.randrange(4, 12)] * rng.choice([0, 16, 70, 270])
    prompt = shared_prefix + rng.choices(range(4, 300), k=rng.randint(1, 30))
    text, stream = str(prompt[-9:]), rng.random() < 0.5
    conversation = {"messages": [{"role": "user", "content": text}]}
    scoring = {"query": prompt, "items": [[5], [6, 7]], "label_token_ids": [9, 10]}
    return {
        "/v1/completions": {"prompt": prompt, "max_tokens": max_tokens, "stream": stream},
        "/v1/chat/completions": conversation | {"max_tokens": max_tokens, "stream": stream},
        "/v1/responses": {"input": text, "max_output_tokens": max_tokens, "stream": stream},
        "/v1/messages": conversation | {"max_tokens": max_tokens, "stream": stream},
        "/v1/messages/count_tokens": conversation,
        "/v1/rerank": {"query": str(prompt[-1]), "documents": ["red", "green"]},
        "/v1/embeddings": {"input": [prompt, prompt[-3:]]},
        "/v1/score": scoring,
        "/generative_scoring": scoring,
    }[path]


def make_request(rng):
    """Returns the kind of request, its path and its body."""
    (kind,) = rng.choices(list(KIND_WEIGHTS), list(KIND_WEIGHTS.values()))
    max_tokens = 200 if kind == "leave" else rng.choice([1, 2, 4, 30])
    if kind == "greedy":
        path, fields = "/v1/completions", {"temperature": 0, "ignore_eos": True, "logprobs": 0}
    else:
        (path,) = rng.choices(list(ROUTES), [route.weight for route in ROUTES.values()])
        route = ROUTES[path]
        fields = rng.choice([*route.bad, {"nothing": 1}] if kind == "bad" else [*route.good, {}])
    return kind, path, plain_body(path, rng, max_tokens) | fields
