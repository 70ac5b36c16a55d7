from array import array

import pytest

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import Logprobs, TokenEvent

HI = [{"role": "user", "content": "hi"}]


def text_of(api, **fields):
    return api.call("/v1/completions", {"prompt": "x", **fields})[1]["choices"][0]["text"]


def test_special_tokens_can_be_shown_and_can_stop_a_reply(api):
    api.say("a", "<|im_start|>", "b")
    assert text_of(api) == "ab"
    assert text_of(api, skip_special_tokens=False) == "a<|im_start|>b"
    assert text_of(api, stop="<|im_start|>") == "a"
    assert text_of(api, stop="<|im_start|>", include_stop_str_in_output=True) == "a<|im_start|>"


@pytest.mark.parametrize(("count", "kept"), [(3, 3), (-1, 64 - 16)])
def test_truncation_keeps_the_end_of_the_prompt(api, count, kept):
    prompt = list(range(100, 200))
    assert text_of(api, prompt=prompt, truncate_prompt_tokens=count) == "Hello there"
    assert list(array("i", api.engine.last.prompt)) == prompt[-kept:]


def test_max_tokens_is_a_cap_and_only_the_prompt_can_overflow(api):
    assert text_of(api, prompt=[5] * 63, max_tokens=32_000) == "Hello"
    status, reply = api.call("/v1/completions", {"prompt": [5] * 65})
    assert status == 400 and "maximum context length is 64 tokens" in reply["error"]["message"]


def test_token_ids_and_the_request_id_come_back(api):
    fields = {"return_token_ids": True, "request_id": "mine"}
    whole = api.call("/v1/chat/completions", {"messages": HI, **fields})[1]
    chunks = api.call("/v1/chat/completions", {"messages": HI, "stream": True, **fields})[1]
    prompt = list(array("i", api.engine.last.prompt))
    assert whole["prompt_token_ids"] == chunks[0]["prompt_token_ids"] == prompt
    streamed = [token for chunk in chunks for token in chunk["choices"][0]["token_ids"]]
    assert whole["choices"][0]["token_ids"] == streamed == api.engine.script
    assert whole["id"] == chunks[-1]["id"] == "chatcmpl-mine"
    (choice,) = api.call("/v1/completions", {"prompt": [5, 6], **fields})[1]["choices"]
    assert (choice["prompt_token_ids"], choice["token_ids"]) == ([5, 6], api.engine.script)


def test_prompt_logprobs_have_vllms_shape(own_api):
    (hello,), (there,) = own_api.tokenizer.encode("Hello"), own_api.tokenizer.encode(" there")
    logprobs = Logprobs(prompt=[TokenLogprob(there, -2.0, {hello: -1.0})])
    own_api.say("x")
    own_api.engine._event = lambda sent, _: TokenEvent(
        sent.request_id, 5, 0, "stop", None, logprobs
    )
    reply = own_api.call("/v1/completions", {"prompt": [hello, there], "prompt_logprobs": 1})[1]
    assert own_api.engine.last.sampling.prompt_logprobs == 1
    assert reply["choices"][0]["prompt_logprobs"] == [
        None,
        {
            str(there): {"logprob": -2.0, "rank": None, "decoded_token": " there"},
            str(hello): {"logprob": -1.0, "rank": 1, "decoded_token": "Hello"},
        },
    ]


def test_a_reasoning_parser_puts_reasoning_in_both_fields(api_with):
    api = api_with(reasoning_parser="qwen3")
    api.say("<think>\nLet me see.\n</think>\n\nYes")
    whole = api.call("/v1/chat/completions", {"messages": HI})[1]["choices"][0]["message"]
    chunks = api.call("/v1/chat/completions", {"messages": HI, "stream": True})[1]
    thought = "Let me see."
    for key, text in {"content": "Yes", "reasoning": thought, "reasoning_content": thought}.items():
        streamed = "".join(chunk["choices"][0]["delta"].get(key, "") for chunk in chunks)
        assert whole[key] == streamed == text


def test_reasoning_can_be_left_out_and_sent_back(api_with):
    api = api_with(reasoning_parser="qwen3")
    api.say("<think>Hm.</think>\n\nYes")
    past = {"role": "assistant", "reasoning_content": "", "provider_specific_fields": {"a": 1}}
    body = {"messages": [*HI, past, *HI], "include_reasoning": False}
    message = api.call("/v1/chat/completions", body)[1]["choices"][0]["message"]
    assert (message["content"], message["reasoning"]) == ("Yes", None)
