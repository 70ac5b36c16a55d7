"""`budget_tokens` through the SDK, on a tiny model that would think for ever."""

import json
from types import SimpleNamespace
from urllib.parse import urlsplit

import anthropic
import pytest
from tokenizers import Tokenizer

from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.models import CHAT_TEMPLATE, save_tiny_llama
from support.server import running_server

TEMPLATE = CHAT_TEMPLATE + "<think>"
ASK = {"model": "tiny", "max_tokens": 60, "messages": [{"role": "user", "content": "Hello"}]}
SCHEMA = {"enum": ["yes", "no"]}


def thinking(budget):
    return {"type": "enabled", "budget_tokens": budget}


@pytest.fixture(scope="module")
def thinker(tmp_path_factory):
    folder = save_tiny_llama(tmp_path_factory.mktemp("thinker"), tokenizer=318)
    backend = Tokenizer.from_file(str(folder / "tokenizer.json"))
    backend.add_tokens(["<think>", "</think>"])
    backend.save(str(folder / "tokenizer.json"))
    flags = ["--chat-template", TEMPLATE, "--served-model-name", "tiny", "--dtype", "float32"]
    with running_server(folder, *flags) as server:
        yield SimpleNamespace(port=urlsplit(server.url).port)


def test_the_block_ends_at_the_budget_and_an_answer_follows(thinker, sdk_for):
    messages, greedy = sdk_for(thinker).messages, {"extra_body": {"temperature": 0}}
    free = messages.create(**ASK, **greedy)
    assert free.usage.output_tokens_details.thinking_tokens > 10

    cut = messages.create(**ASK, **greedy, thinking=thinking(10))
    assert cut.usage.output_tokens_details.thinking_tokens == 10
    assert [block.type for block in cut.content] == ["thinking", "text"]
    assert free.content[0].thinking.startswith(cut.content[0].thinking.rstrip("\ufffd"))


def test_under_a_schema_a_split_character_is_finished_first(thinker, sdk_for):
    lengths = []
    for seed in range(20):
        reply = sdk_for(thinker).messages.create(
            **ASK,
            thinking=thinking(6),
            output_config={"format": {"type": "json_schema", "schema": SCHEMA}},
            extra_body={"seed": seed},
        )
        assert json.loads(reply.content[-1].text) in SCHEMA["enum"]
        lengths.append(reply.usage.output_tokens_details.thinking_tokens)
    assert 6 in lengths and 6 < max(lengths) <= 6 + 3


def test_tags_that_are_plain_text_refuse_only_a_budget_that_would_limit(
    api_with, tiny_model, sdk_for
):
    api = api_with(load_tokenizer(str(tiny_model), TEMPLATE))
    api.say("Hm.</think>Hi")
    messages, ask = sdk_for(api).messages, ASK | {"model": "scripted"}
    assert messages.create(**ask, thinking=thinking(59)).content[-1].text == "Hi"
    with pytest.raises(anthropic.BadRequestError, match="budget_tokens cannot be enforced"):
        messages.create(**ask, thinking=thinking(58))
