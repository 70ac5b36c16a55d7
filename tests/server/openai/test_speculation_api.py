"""What clients see of speculation: `prediction`, the metrics, and several tokens in one step."""

from array import array

import pytest
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from klpm.engine.protocol import DraftStats

CHAT = "/v1/chat/completions"
MESSAGES = [{"role": "user", "content": "Hi"}]


def predicting(content):
    return {"messages": MESSAGES, "prediction": {"type": "content", "content": content}}


def counters(api):
    """By name, and by the value of the label other than `model_name`."""
    connection = api.send("/metrics")
    text = connection.getresponse().read().decode()
    connection.close()
    values = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = [value for name, value in sample.labels.items() if name != "model_name"]
            values[" ".join([sample.name.removeprefix("vllm:"), *labels])] = sample.value
    return values


@pytest.mark.parametrize(
    "content", ["Good morning", [{"type": "text", "text": text} for text in ("Good mor", "ning")]]
)
def test_a_prediction_reaches_the_engine_and_changes_nothing_else(api, content):
    plain = api.client.chat.completions.create(model="scripted", messages=MESSAGES)
    without = api.engine.last
    predicted = api.client.chat.completions.create(model="scripted", **predicting(content))
    submission = api.engine.last
    expected = api.tokenizer.encode("Good morning", add_special_tokens=False)
    assert array("i", submission.prediction).tolist() == expected
    assert replace(submission, request_id=without.request_id, prediction=b"") == without
    assert (predicted.choices, predicted.usage) == (plain.choices, plain.usage)


@pytest.mark.parametrize(
    "prediction",
    [
        "text",
        {"type": "other", "content": "a"},
        {"type": "content"},
        {"type": "content", "content": [{"type": "image_url", "image_url": {"url": "x"}}]},
        {"type": "content", "content": " a" * 65},
        {"type": "content", "content": " a" * 100_000},
    ],
)
def test_a_bad_prediction_is_refused_by_name(api, prediction):
    status, body = api.call(CHAT, {"messages": MESSAGES, "prediction": prediction})
    assert status == 400
    assert body["error"]["param"].startswith("prediction")
    assert "prediction" in body["error"]["message"]
    assert not api.engine.added


def test_a_prediction_counts_as_queued_tokens(api_with):
    api = api_with(max_queued_tokens=100)
    api.say("Hello")
    assert api.call(CHAT, predicting(" a" * 50))[0] == 200
    status, body = api.call(CHAT, predicting(" a" * 100))
    assert status == 400
    assert "--max-queued-tokens" in body["error"]["message"]


def test_drafts_are_counted_under_the_names_of_vllm(api, monkeypatch):
    api.call(CHAT, {"messages": MESSAGES})
    assert not [name for name in counters(api) if "spec_decode" in name]
    drafts = DraftStats(drafts=5, drafted_tokens=12, accepted_by_position=[4, 2, 0])
    stats = api.engine.stats
    monkeypatch.setattr(api.engine, "stats", lambda: replace(stats(), drafts=drafts))
    api.call(CHAT, {"messages": MESSAGES})
    assert {name: value for name, value in counters(api).items() if "spec_decode" in name} == {
        "spec_decode_num_drafts_total": 5,
        "spec_decode_num_draft_tokens_total": 12,
        "spec_decode_num_accepted_tokens_total": 6,
        "spec_decode_num_accepted_tokens_per_pos_total 0": 4,
        "spec_decode_num_accepted_tokens_per_pos_total 1": 2,
        "spec_decode_num_accepted_tokens_per_pos_total 2": 0,
    }


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("engine_ends_too", [False, True])
def test_a_stop_string_amid_a_steps_tokens_ends_the_reply_once(
    api, monkeypatch, stream, engine_ends_too
):
    api.say("one", " two", " three", " four", " five", end=engine_ends_too)
    step = api.engine.step
    monkeypatch.setattr(api.engine, "step", lambda: [event for _ in range(6) for event in step()])
    request = {"messages": MESSAGES, "stop": " three", "n": 2}
    if stream:
        request |= {"stream": True, "stream_options": {"include_usage": True}}
    before = counters(api)
    status, body = api.call(CHAT, request)
    after = counters(api)

    assert status == 200
    chunks = body if stream else [body]
    for index in range(2):
        parts = [part for chunk in chunks for part in chunk["choices"] if part["index"] == index]
        texts = [part["delta" if stream else "message"].get("content") or "" for part in parts]
        assert "".join(texts) == "one two"
        assert [part["finish_reason"] for part in parts if part["finish_reason"]] == ["stop"]
    assert chunks[-1]["usage"]["completion_tokens"] == 6
    for name, added in {
        "generation_tokens_total": 6,
        "request_success_total stop": 2,
        "e2e_request_latency_seconds_count": 2,
        "time_to_first_token_seconds_count": 2,
        "inter_token_latency_seconds_count": 4,
    }.items():
        assert after[name] - before[name] == added, name
