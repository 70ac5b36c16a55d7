"""Every request field at its extremes, alone and in pairs, against a real engine."""

import json
import random
import re
import urllib.error
from typing import get_type_hints

import pytest
import tokenizers
from openai.types import completion_create_params as completion
from openai.types.chat import completion_create_params as chat

from klpm.server.openai import schemas
from support.models import save_tiny_llama
from support.server import running_server

ROUTES = {
    "/v1/completions": (schemas.CompletionRequest, {"prompt": "the", "max_tokens": 3}),
    "/v1/chat/completions": (
        schemas.ChatRequest,
        {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 3},
    ),
    "/v1/score": (schemas.ScoreRequest, {"query": "a", "items": ["b"], "label_token_ids": [5]}),
    "/tokenize": (schemas.TokenizeRequest, {"prompt": "a"}),
    "/detokenize": (schemas.DetokenizeRequest, {"tokens": [5]}),
}
SDK = {
    "/v1/completions": completion.CompletionCreateParamsBase,
    "/v1/chat/completions": chat.CompletionCreateParamsBase,
}
EXTREMES = (
    *(None, True, False, 0, 1, 2, -1, 2**63, 10**400, 1e-40, -2.0, 1e308, float("nan")),
    *("", "\0", "\ud800", "雪" * 3000, "required"),
    *([], [""], [None], [0], [2**31], [[]], [[5], "a"], [{}]),
    *({}, {"": None}, {"5": -100}, {"type": "json_object"}, {"include_usage": True}),
    [{"type": "function", "function": {"name": '"\n\\雪', "parameters": {"type": "string"}}}],
    [{"role": "assistant", "tool_calls": [{"function": {"name": "", "arguments": "{"}}]}],
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """As in Qwen's tokenizer, the tags around a tool call are added tokens."""
    folder = save_tiny_llama(
        tmp_path_factory.mktemp("tags"), tokenizer=300, max_position_embeddings=1024
    )
    tokenizer = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.add_tokens(["<tool_call>", "</tool_call>"])
    tokenizer.save(str(folder / "tokenizer.json"))
    with running_server(folder) as running:
        yield running


def outcome(server, path, body):
    """The error, or None."""
    try:
        with server.open(path, body) as response:
            assert b'data: {"error"' not in response.read(), body
    except urllib.error.HTTPError as refusal:
        assert refusal.code in (400, 404), (body, refusal.read())
        return json.load(refusal)["error"]


@pytest.mark.parametrize("path", ROUTES)
def test_nothing_gives_a_server_error(server, path):
    schema, base = ROUTES[path]
    singles = [{name: value} for name in schema.model_fields for value in EXTREMES]
    accepted = [one for one in singles if not outcome(server, path, base | one)]
    assert all({name: None} in accepted for name in schema.model_fields.keys() - base.keys())
    rng = random.Random(0)
    for _ in range(100):
        combined = {
            k: v for one in rng.choices(accepted, k=8) for k, v in one.items() if v is not None
        }
        outcome(server, path, base | combined)
    assert server.health()["used_pages"] == 0


@pytest.mark.parametrize("path", SDK)
def test_each_field_of_the_sdk_is_documented_or_refused_by_name(server, path, pytestconfig):
    schema, base = ROUTES[path]
    manual = (pytestconfig.rootpath / "docs/api.md").read_text()
    for name in get_type_hints(SDK[path]):
        if name in schema.model_fields:
            assert f"`{name}`" in manual
        else:
            assert outcome(server, path, base | {name: "something"})["param"] == name


def test_a_forced_call_whose_tags_are_tokens(server):
    tools = [{"type": "function", "function": {"name": "f"}}]
    body = {
        "tools": tools,
        "tool_choice": "required",
        "parallel_tool_calls": False,
        "max_tokens": 80,
    }
    (choice,) = server.post("/v1/chat/completions", ROUTES["/v1/chat/completions"][1] | body)[
        "choices"
    ]
    assert choice["message"]["tool_calls"][0]["function"] == {"name": "f", "arguments": "{}"}


def chain(links, wrap):
    steps = {str(i): wrap({"$ref": f"#/$defs/{i + 1}"}) for i in range(links)}
    return {"$ref": "#/$defs/0", "$defs": steps | {str(links): {"type": "null"}}}


def array_of(items):
    return {"type": "array", "items": items}


def request_for(schema):
    format = {"type": "json_schema", "json_schema": {"schema": schema}}
    return {"prompt": "a", "n": 3, "response_format": format}


@pytest.mark.parametrize(
    ("schema", "pattern"),
    [(chain(2040, lambda link: link), "null"), (chain(1020, array_of), r"\[[\[\], ]*")],
    ids=["references", "arrays"],
)
def test_the_deepest_schemas_within_the_limits_are_enforced(server, schema, pattern):
    choices = server.post("/v1/completions", request_for(schema))["choices"]
    assert len(choices) == 3
    for choice in choices:
        assert re.fullmatch(pattern, choice["text"])
    assert server.health()["status"] == "ok"


@pytest.mark.parametrize(
    "schema",
    [
        chain(2000, array_of),
        {"$ref": "#"},
        {"type": "object", "properties": dict.fromkeys(map(str, range(3000)), True)},
    ],
)
def test_a_schema_that_is_too_hard_gets_400(server, schema):
    assert outcome(server, "/v1/completions", request_for(schema))
    assert server.health()["status"] == "ok"
