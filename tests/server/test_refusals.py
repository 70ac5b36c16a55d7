import pytest

HI = [{"role": "user", "content": "hi"}]


def refusal(api, path, body, status=400):
    got, reply = api.call(path, body)
    assert got == status, reply
    assert set(reply["error"]) == {"message", "type", "param", "code"}
    assert not api.engine.added
    return reply["error"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("prompt", p) for p in (None, "", [], [[]], [-1], [10**6], [10**30], [1.5], [True])],
        *[("prompt", p) for p in ([5] * 64, [5] * 65, ["a", "b"], [1, "a"], {})],
        *[("max_tokens", limit) for limit in (0, -1, 62, 10**30, "3", True)],
        ("max_completion_tokens", 0),
        ("max_completion_tokens", 62),
        ("temperature", -1),
        ("temperature", "hot"),
        ("top_p", 1.5),
        ("top_k", -2),
        ("seed", 2**64),
        ("stop", [""]),
        ("stop", 3),
        ("stop_token_ids", [-1]),
        ("n", 2),
        ("logprobs", 0),
        ("echo", True),
        ("presence_penalty", 0.5),
        ("never_heard_of", 0),
    ],
)
def test_bad_field_is_named(api, name, value, stream):
    error = refusal(api, "/v1/completions", {"prompt": [5, 6, 7], "stream": stream, name: value})
    assert error["param"] == name and name in error["message"]


@pytest.mark.parametrize(
    "messages",
    [
        [],
        "hi",
        ["hi"],
        [{"role": "king", "content": "hi"}],
        [{"role": "user", "content": 3}],
        [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x"}}]}],
        [{"role": "user", "content": [{"type": "text", "text": 3}]}],
        [{"role": "assistant", "tool_calls": [{"id": "1"}]}],
    ],
)
def test_bad_messages(api, messages):
    error = refusal(api, "/v1/chat/completions", {"messages": messages})
    assert error["param"].startswith("messages")


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"[]",
        b'{"prompt": "x"',
        b'{"prompt": "\xff"}',
        b'{"prompt": "\\ud800"}',
        b'{"prompt": "x", "temperature": NaN}',
        b'{"prompt": "x", "top_p": Infinity}',
        b'{"prompt": "x", "temperature": 1e999}',
        pytest.param(b"[" * 100_000, id="deep"),
    ],
)
def test_malformed_body(api, body):
    assert "the body" in refusal(api, "/v1/completions", body)["message"]


def test_unknown_model_route_and_method(api):
    error = refusal(api, "/v1/chat/completions", {"model": "other", "messages": HI}, 404)
    assert error["code"] == "model_not_found"
    assert "/v1/nothing" in refusal(api, "/v1/nothing", None, 404)["message"]
    refusal(api, "/v1/completions", None, 405)
