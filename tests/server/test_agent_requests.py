"""What coding agents send, beyond a plain round trip of a tool."""

import json
import re

import pytest

from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.server.http import exchange
from support.chats import DIALECTS, TOOLS, written

HI = [{"role": "user", "content": "hi"}]
PATCH = {
    "type": "custom",
    "name": "patch",
    "format": {"type": "grammar", "syntax": "regex", "definition": "[+-].*"},
}
IMAGES = {
    "chat": ("content", {"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}}),
    "responses": ("output", {"type": "input_image", "image_url": "data:image/png;base64,AA"}),
    "messages": ("content", {"type": "image", "source": {"type": "base64", "data": "AA"}}),
}


def last_prompt(api):
    token_ids = memoryview(api.engine.last.prompt).cast("i")
    return api.tokenizer.decode(token_ids, skip_special_tokens=False)


@pytest.mark.parametrize("name", DIALECTS)
def test_an_image_in_a_result_becomes_a_note_and_one_from_the_user_is_refused(own_api, name):
    dialect, (field, image) = DIALECTS[name], IMAGES[name]
    body, key = dialect.start()
    body[key] += HI
    own_api.say(written(FORMATS["hermes"], "read_file", '{"text": "a.png"}'))
    reply, (result,) = dialect.reply(own_api.call(dialect.path, body)[1])
    (result["content"][0] if name == "messages" else result)[field] = [image]
    assert own_api.call(dialect.path, body | {key: [*HI, *reply, result]})[0] == 200
    assert "[An image was here" in last_prompt(own_api)
    status, refusal = own_api.call(dialect.path, body | {key: [HI[0] | {"content": [image]}]})
    assert status == 400 and image["type"] in refusal["error"]["message"]


def test_more_tools_and_calls_than_agents_bring(own_api):
    tools = [{"type": "function", "function": {"name": f"f{n}"}} for n in range(300)]
    own_api.say(FORMATS["hermes"].write([(f"f{n}", "{}") for n in range(134)]))
    chat = DIALECTS["chat"]
    reply, results = chat.reply(own_api.call(chat.path, {"messages": HI, "tools": tools})[1])
    assert len(results) == 134
    assert own_api.call(chat.path, {"messages": HI + reply + results, "tools": tools})[0] == 200


def test_allowed_tools_limit_the_calls_and_keep_the_prompt(own_api):
    allowed = {"mode": "auto", "tools": [{"type": "function", "function": {"name": "edit_file"}}]}
    flat = {"mode": "auto", "tools": [{"type": "function", "name": "edit_file"}]}
    for name, choice in (("chat", {"allowed_tools": allowed}), ("responses", flat)):
        dialect = DIALECTS[name]
        body, key = dialect.start()
        body[key] += HI
        own_api.say(written(FORMATS["hermes"], "read_file", '{"text": "a"}'))
        assert dialect.reply(own_api.call(dialect.path, body)[1])[1]
        prompt = last_prompt(own_api)
        body["tool_choice"] = {"type": "allowed_tools", **choice}
        assert not dialect.reply(own_api.call(dialect.path, body)[1])[1]
        grammar = own_api.engine.last.sampling.grammar
        assert "edit_file" in grammar and "read_file" not in grammar
        assert last_prompt(own_api) == prompt


def test_a_custom_tool_takes_a_text_and_its_call_can_be_sent_back(own_api):
    call = written(FORMATS["hermes"], "patch", json.dumps({"input": "+a\n-b"}))
    own_api.say(call)
    with own_api.client.responses.stream(model="scripted", input=HI, tools=[PATCH]) as stream:
        deltas = [e.delta for e in stream if e.type == "response.custom_tool_call_input.delta"]
        (item,) = stream.get_final_response().output
    assert (item.type, item.input, "".join(deltas)) == ("custom_tool_call", "+a\n-b", "+a\n-b")
    prompt = last_prompt(own_api)
    assert "[+-].*" in prompt
    result = {"type": "custom_tool_call_output", "call_id": item.call_id, "output": "Done."}
    history = [*HI, item.to_dict() | {"caller": {"type": "direct"}}, result]
    own_api.client.responses.create(model="scripted", input=history, tools=[PATCH])
    assert last_prompt(own_api).startswith(prompt + call)


def test_options_for_the_cache(api):
    hints = {"prompt_cache_options": {"mode": "explicit", "ttl": "30m"}}
    assert api.call("/v1/chat/completions", {"messages": HI, **hints})[0] == 200
    assert api.call("/v1/responses", {"input": HI, **hints})[0] == 200
    api.call("/v1/responses", {"input": HI, "prompt_cache_options": {"prewarm": True}})
    assert api.engine.last.max_tokens == 0


@pytest.mark.parametrize("words", [99, 99_999])
def test_claude_code_finds_the_numbers_of_an_overflow(api, words):
    body = {"messages": [{"role": "user", "content": "word " * words}], "max_tokens": 9}
    message = api.call("/v1/messages", body)[1]["error"]["message"]
    length, limit = re.search(r"prompt is too long[^0-9]*(\d+) tokens > (\d+)", message).groups()
    assert int(length) > int(limit) == 64


@pytest.mark.parametrize(("name", "event"), [("responses", b"keepalive"), ("messages", b"ping")])
def test_a_waiting_stream_gets_real_events(own_api, monkeypatch, name, event):
    monkeypatch.setattr(exchange, "_KEEP_ALIVE_SECONDS", 0.01)
    body, key = DIALECTS[name].start()
    connection = own_api.send(DIALECTS[name].path, body | {key: HI, "stream": True})
    assert b"event: " + event + b"\n" in iter(connection.getresponse().readline, b"")
    connection.close()


def test_every_route_takes_the_key_in_either_header(api_with):
    api = api_with(api_key="sesame")
    for path in ("/v1/responses", "/v1/embeddings", "/rerank", "/v1/chat/completions"):
        for key, status in (("sesame", 400), ("other", 401)):
            assert api.read(api.send(path, {"tools": TOOLS}, {"x-api-key": key}))[0] == status
