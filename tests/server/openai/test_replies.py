from array import array

import pytest
from openai.types import Completion
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from klpm.engine.protocol import Sampling
from support.server import wait_until

# The client warns whenever /v1/completions is used.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

HI = [{"role": "user", "content": "hi"}]
USAGE = {
    "prompt_tokens": 3,
    "completion_tokens": 3,
    "total_tokens": 6,
    "prompt_tokens_details": {"cached_tokens": 2},
}


def complete(api, **fields):
    status, reply = api.call("/v1/completions", {"prompt": [5, 6, 7], **fields})
    assert status == 200, reply
    return reply


def text_of(reply):
    chunks = reply if isinstance(reply, list) else [reply]
    *early, last = [chunk["choices"][0] for chunk in chunks]
    assert not any(choice["finish_reason"] for choice in early)
    return "".join(choice["text"] for choice in [*early, last]), last["finish_reason"]


def test_completion(api):
    reply = complete(api, model="scripted")
    Completion.model_validate(reply)
    assert text_of(reply) == ("Hello there", "stop")
    assert (reply["model"], reply["usage"]) == ("scripted", USAGE)


def test_chat(api):
    _, reply = api.call("/v1/chat/completions", {"messages": HI})
    message = ChatCompletion.model_validate(reply).choices[0].message
    assert (message.role, message.content) == ("assistant", "Hello there")
    assert list(array("i", api.engine.last.prompt)) == list(api.tokenizer.encode_chat(HI))


def test_chat_stream_sends_the_role_once_with_the_first_token(api):
    _, chunks = api.call("/v1/chat/completions", {"messages": HI, "stream": True})
    deltas = [ChatCompletionChunk.model_validate(chunk).choices[0].delta for chunk in chunks]
    assert deltas[0].role == "assistant" and deltas[0].content.startswith("Hello")
    assert not any(delta.role for delta in deltas[1:])
    assert "".join(delta.content for delta in deltas) == "Hello there"
    assert len({chunk["id"] for chunk in chunks}) == 1


def test_usage_chunk_comes_last_and_only_when_asked_for(api):
    assert all(chunk["choices"] and "usage" not in chunk for chunk in complete(api, stream=True))
    *chunks, last = complete(api, stream=True, stream_options={"include_usage": True})
    assert text_of(chunks) == ("Hello there", "stop")
    assert (last["choices"], last["usage"]) == ([], USAGE)


def test_first_token_is_sent_even_if_its_text_is_held_back(api):
    api.say("Hello", end=False)
    with api.client.completions.create(
        model="scripted", prompt="x", stop="Hello you", stream=True
    ) as stream:
        assert next(stream).choices[0].text == ""
    wait_until(lambda: api.engine.aborted)


@pytest.mark.parametrize("stream", [False, True])
def test_stop_string_across_tokens_ends_the_request_in_the_engine(api, stream):
    api.say("go", " E", "N", "D", "!", end=False)
    assert text_of(complete(api, stop="END", stream=stream)) == ("go ", "stop")
    wait_until(lambda: api.engine.aborted)
    assert text_of(complete(api, stop=["END"], max_tokens=3, stream=stream)) == ("go EN", "length")


@pytest.mark.parametrize("stream", [False, True])
def test_characters_split_over_tokens(api, stream):
    api.say("x 雪y🦉")
    assert text_of(complete(api, stream=stream)) == ("x 雪y🦉", "stop")


def test_every_form_of_prompt(api):
    ids = list(api.tokenizer.encode("one two"))
    for prompt in ["one two", ["one two"], ids, [ids]]:
        complete(api, prompt=prompt)
        assert list(array("i", api.engine.last.prompt)) == ids


def test_sampling_fields_reach_the_engine(api):
    fields = {"temperature": 0.5, "top_p": 0.25, "top_k": 7, "seed": 0}
    complete(api, **fields, stop_token_ids=[9], ignore_eos=True, max_tokens=2, user="me")
    assert api.engine.last.sampling == Sampling(**fields)
    assert (api.engine.last.stop_token_ids, api.engine.last.max_tokens) == ({9}, 2)


def test_limits_on_the_reply(api):
    for fields, limit in [
        ({}, 16),
        ({"prompt": [5] * 63}, 1),
        ({"max_tokens": 61}, 61),
        ({"max_tokens": 9, "max_completion_tokens": 4}, 4),
    ]:
        complete(api, **fields)
        assert api.engine.last.max_tokens == limit
    _, reply = api.call("/v1/chat/completions", {"messages": HI})
    assert api.engine.last.max_tokens == 64 - reply["usage"]["prompt_tokens"]


def test_null_and_neutral_fields_change_nothing(api):
    names = "model stream stream_options max_tokens temperature top_p top_k seed stop logprobs n"
    neutral = {"n": 1, "best_of": 1, "repetition_penalty": 1.0, "echo": False, "logit_bias": {}}
    for fields in [dict.fromkeys(names.split()), neutral]:
        assert text_of(complete(api, **fields)) == ("Hello there", "stop")
        assert api.engine.last.sampling == Sampling(temperature=1.0)


def test_content_parts_and_replayed_messages_give_the_plain_prompt(api):
    plain = [{"role": "assistant", "content": "ho"}, *HI]
    replayed = [
        {"role": "assistant", "content": "ho", "refusal": None, "tool_calls": []},
        {"role": "user", "content": [{"type": "text", "text": "hi"}], "name": "me"},
    ]
    assert api.call("/v1/chat/completions", {"messages": replayed})[0] == 200
    assert list(array("i", api.engine.last.prompt)) == list(api.tokenizer.encode_chat(plain))


def test_models_and_openapi_document(api):
    (model,) = api.client.models.list()
    assert (model.id, model.root, model.max_model_len) == ("scripted", "some/folder", 64)
    assert "requestBody" in api.call("/openapi.json")[1]["paths"]["/v1/completions"]["post"]


def test_a_stream_goes_on_after_its_first_choice_has_ended(own_api, monkeypatch):
    own_api.say("a", " b", " c")
    engine, add = own_api.engine, own_api.engine.add

    def start_the_first_near_its_end(submission):
        add(submission)
        engine.positions[submission.request_id] = 2 * (len(engine.added) == 1)

    monkeypatch.setattr(engine, "add", start_the_first_near_its_end)
    body = {"prompt": [5] * 7, "n": 3, "stream": True, "stream_options": {"include_usage": True}}
    *chunks, last = own_api.call("/v1/completions", body)[1]
    parts = [chunk["choices"][0] for chunk in chunks]
    texts = ["".join(part["text"] for part in parts if part["index"] == i) for i in range(3)]
    assert texts == [" c", "a b c", "a b c"] and last["usage"]["prompt_tokens"] == 7
    assert [part["index"] for part in parts if part["finish_reason"]] == [0, 1, 2]
