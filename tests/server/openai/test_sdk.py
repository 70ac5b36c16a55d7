"""The demo model through the official SDK, which validates every response against its types."""

import io
import json
import math
import urllib.request
from collections import Counter
from typing import Literal

import jsonschema
import openai
import pydantic
import pytest
from prometheus_client.parser import text_string_to_metric_families

from klpm.scripts import chat
from support.server import running_server

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

JAPAN = [{"role": "user", "content": "What is the capital of Japan?"}]
DEMO = {"model": "SmolLM2-135M-Instruct"}


class Weather(pydantic.BaseModel):
    city: Literal["Paris", "Málaga"]
    celsius: bool


@pytest.fixture(scope="module")
def server(demo_gguf):
    flags = ("--served-model-name", DEMO["model"], "--kv-cache-tokens", 16384)
    with running_server(demo_gguf, *flags) as running:
        yield running


@pytest.fixture(scope="module")
def client(server):
    url = f"{server.url}/v1"
    return openai.OpenAI(
        base_url=url, api_key="none", max_retries=0, _strict_response_validation=True
    )


def test_n_with_logprobs_streamed_and_not(client):
    request = {"messages": JAPAN, "n": 3, "seed": 7, "max_tokens": 12, "temperature": 1.3, **DEMO}
    request |= {"logprobs": True, "top_logprobs": 2}
    whole = client.chat.completions.create(**request)
    usage = {"include_usage": True, "continuous_usage_stats": True}
    *chunks, last = client.chat.completions.create(**request, stream=True, stream_options=usage)
    assert len({choice.message.content for choice in whole.choices}) > 1
    for choice in whole.choices:
        own = [chunk.choices[0] for chunk in chunks if chunk.choices[0].index == choice.index]
        assert "".join(part.delta.content for part in own) == choice.message.content
        assert [part.finish_reason for part in own] == [None] * (len(own) - 1) + [
            choice.finish_reason
        ]
        tokens = [entry.token for part in own for entry in part.logprobs.content]
        assert tokens == [entry.token for entry in choice.logprobs.content]
        assert all(len(entry.top_logprobs) == 2 for entry in choice.logprobs.content)
    assert all(chunk.usage for chunk in chunks)
    assert whole.usage.total_tokens == last.usage.total_tokens
    assert whole.usage.prompt_tokens == 37


def test_parse_with_a_pydantic_model(client):
    reply = client.chat.completions.parse(messages=JAPAN, response_format=Weather, **DEMO)
    assert isinstance(reply.choices[0].message.parsed, Weather)


@pytest.mark.parametrize(
    "choice", ["required", {"type": "function", "function": {"name": "Weather"}}]
)
def test_a_tool_round_trip(client, choice):
    request = {"tools": [openai.pydantic_function_tool(Weather)], "temperature": 0, **DEMO}
    forced = {"tool_choice": choice, "parallel_tool_calls": False}
    with client.chat.completions.stream(messages=JAPAN, **request, **forced) as stream:
        (answer,) = stream.get_final_completion().choices
    (call,) = answer.message.tool_calls
    assert answer.finish_reason == "tool_calls" and isinstance(
        call.function.parsed_arguments, Weather
    )
    messages = [*JAPAN, answer.message, {"role": "tool", "tool_call_id": call.id, "content": "21"}]
    final = client.chat.completions.create(
        messages=messages, tool_choice="none", max_tokens=4, **request
    )
    assert final.choices[0].message.content and final.usage.prompt_tokens_details.cached_tokens


def test_a_hundred_sampled_replies_fit_their_schema(client):
    fields = {
        "name": {"type": "string", "maxLength": 12},
        "age": {"type": "integer", "maximum": 99},
    }
    schema = {
        "type": "object",
        "properties": fields,
        "required": [*fields],
        "additionalProperties": False,
    }
    format = {"type": "json_schema", "json_schema": {"name": "person", "schema": schema}}
    messages = [{"role": "user", "content": "Invent a person."}]
    reply = client.chat.completions.create(
        messages=messages, response_format=format, n=100, max_tokens=24, seed=0, **DEMO
    )
    finished = [
        choice.message.content for choice in reply.choices if choice.finish_reason == "stop"
    ]
    for text in finished:
        jsonschema.validate(json.loads(text), schema)
    assert len(set(finished)) > 50


def test_lists_of_prompts_with_echo(client, server):
    prompts = ["The capital of 雪 is", "One, two,"]
    request = {"prompt": prompts, "echo": True, "temperature": 0, **DEMO}
    reply = client.completions.create(**request, n=2, max_tokens=2)
    assert [c.text.startswith(prompts[c.index // 2]) for c in reply.choices] == [True] * 4
    for max_tokens in (0, 2):
        body = server.post("/v1/completions", request | {"logprobs": 1, "max_tokens": max_tokens})
        assert body["usage"]["completion_tokens"] == 2 * max_tokens
        text, logprobs = body["choices"][1]["text"], body["choices"][1]["logprobs"]
        assert "".join(logprobs["tokens"]) == text and logprobs["token_logprobs"][0] is None
        names = "tokens", "text_offset", "token_logprobs", "top_logprobs"
        for token, offset, logprob, top in list(zip(*map(logprobs.get, names), strict=True))[1:]:
            assert text.startswith(token, offset) and top[token] == logprob


def test_score_agrees_with_logprobs(client, server):
    query, items = "The capital of", [" France is", " Italy is"]
    labels = [
        server.post("/tokenize", {"prompt": city})["tokens"][0] for city in (" Paris", " Rome")
    ]
    request = {"query": query, "items": items, "label_token_ids": labels}
    france, italy = server.post("/v1/score", request)["scores"]
    assert france[0] > france[1] and italy[0] < italy[1]
    reply = client.completions.create(prompt=query + items[0], logprobs=5, max_tokens=1, **DEMO)
    assert math.log(france[0]) == pytest.approx(
        reply.choices[0].logprobs.top_logprobs[0][" Paris"], abs=1e-2
    )
    assert server.post("/v1/score", request | {"items": []})["scores"] == []


def test_typed_errors_and_request_ids(client):
    with pytest.raises(openai.NotFoundError):
        client.chat.completions.create(messages=JAPAN, model="other")
    with pytest.raises(openai.BadRequestError) as caught:
        client.chat.completions.create(
            messages=JAPAN, n=0, extra_headers={"X-Request-Id": "r1"}, **DEMO
        )
    assert (caught.value.param, caught.value.request_id) == ("n", "r1")


def metrics_of(server):
    with urllib.request.urlopen(f"{server.url}/metrics") as response:
        totals = Counter()
        for family in text_string_to_metric_families(response.read().decode()):
            for sample in family.samples:
                totals[sample.name] += sample.value
    return dict(totals)


def test_salts_reset_and_metrics(server):
    def cached(salt):
        body = {"prompt": [9] * 40, "max_tokens": 2, "cache_salt": salt, "ignore_eos": True}
        return server.post("/v1/completions", body)["usage"]["prompt_tokens_details"][
            "cached_tokens"
        ]

    before = metrics_of(server)
    assert [cached(salt) for salt in "AAB"] == [0, 39, 0]
    server.post("/reset_prefix_cache", {})
    assert cached("A") == 0
    after = metrics_of(server)
    counters = {"prefix_cache_queries": 160, "prefix_cache_hits": 39, "prompt_tokens": 160}
    counters |= {"generation_tokens": 8, "request_success": 4, "num_preemptions": 0}
    expected = {f"vllm:{name}_total": count for name, count in counters.items()}
    for name in (
        "time_to_first_token",
        "inter_token_latency",
        "e2e_request_latency",
        "request_queue_time",
    ):
        expected[f"vllm:{name}_seconds_count"] = 4
    expected["klpm:admissions_total"] = 4
    assert {name: after[name] - before[name] for name in expected} == expected
    gauges = (
        "num_requests_waiting",
        "num_requests_running",
        "kv_cache_usage_perc",
        "cache_config_info",
    )
    assert [after[f"vllm:{name}"] for name in gauges] == [0, 0, 0, 1]


def test_klpm_chat(server, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("What is the capital of Japan?\nAnd Greece?\n"))
    chat.main(["--url", server.url, "--temperature", "0", "--max-tokens", "9"])
    out = capsys.readouterr().out
    assert "Tokyo" in out and "Athens" in out and out.count("[TTFT") == 2
