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
        *[("prompt", p) for p in ([5] * 64, [5] * 65, ["a", ""], ["a"] * 1025, [1, "a"], {})],
        *[("max_tokens", limit) for limit in (0, -1, 10**30, "3", True)],
        ("max_completion_tokens", 0),
        ("temperature", -1),
        ("temperature", "hot"),
        ("top_p", 1.5),
        ("top_k", -2),
        ("seed", 2**64),
        ("stop", [""]),
        ("stop", 3),
        ("stop_token_ids", [-1]),
        ("stop", ["x"] * 65),
        ("stop", "x" * 1025),
        *[("stop_token_ids", ids) for ids in ([49152], [1] * 1025)],
        *[("n", n) for n in (0, 129, 1.5)],
        ("best_of", 2),
        *[("logprobs", count) for count in (-1, 21, True)],
        ("echo", 1),
        ("suffix", "end"),
        *[(f"{kind}_penalty", bad) for kind in ("presence", "frequency") for bad in (2.1, -3, "1")],
        *[("repetition_penalty", bad) for bad in (0, -1, 1e300)],
        *[("logit_bias", {key: 1}) for key in ("-1", "49152", "a", "", "9" * 5000)],
        *[("logit_bias", {"5": bad}) for bad in (101, "1", None, [1])],
        ("min_p", 1.1),
        *[("min_tokens", count) for count in (-1, 17)],
        ("cache_salt", 5),
        *[("priority", bad) for bad in (2**63, -(2**63) - 1, True, False, 1.5, "1", [1])],
        ("response_format", {"type": "json_schema"}),
        *[
            ("response_format", {"type": "json_schema", "json_schema": {"schema": schema}})
            for schema in ({"type": "x"}, {"$ref": "#/nowhere"}, {"const": "x" * 300_000})
        ],
        *[("allowed_token_ids", ids) for ids in ([], [-1], [49152], [1] * 20_000)],
        *[("truncate_prompt_tokens", count) for count in (0, -2)],
        ("prompt_logprobs", 21),
        ("request_id", "x" * 129),
        *[
            ("structured_outputs", bad)
            for bad in (
                {},
                {"regex": "("},
                {"regex": "a", "choice": ["a"]},
                {"choice": []},
                {"json": "[1]"},
                {"grammar": "root ::= missing"},
            )
        ],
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


def test_a_text_too_long_to_truncate_names_the_limit_that_it_met(api):
    body = {"prompt": "a b " * 500_000, "truncate_prompt_tokens": 9}
    message = api.call("/v1/completions", body)[1]["error"]["message"]
    assert message.endswith("> 262144, the most that klpm tokenizes for one prompt")
