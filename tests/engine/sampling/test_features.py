"""Logprobs, scores, edits of the logits and grammars, with and without overlap."""

import json
import threading

import jsonschema
import pytest
import torch

from klpm.engine import LLM, InvalidRequestError, SamplingParams
from klpm.engine.sampling import grammars
from klpm.engine.sampling.grammars import Matchers
from support.models import EOS_ID, edit_json, save_tiny_llama
from support.oracle import greedy, load_oracle

PROMPT = list(range(20, 70))
SCHEMA = {
    "type": "object",
    "properties": {"ok": {"type": "boolean"}, "size": {"enum": ["small", "größe"]}},
    "required": ["ok", "size"],
    "additionalProperties": False,
}


@pytest.fixture(scope="module", params=["plain", "overlap"])
def llm(tiny_model, request):
    budget = 13 if request.param == "overlap" else 100
    llm = LLM(tiny_model, dtype="float32", max_num_batched_tokens=budget, max_num_seqs=4)
    llm._engine.overlaps = request.param == "overlap"
    return llm


@pytest.fixture(scope="module")
def logits_of(tiny_model):
    oracle = load_oracle(tiny_model).requires_grad_(False)
    return lambda tokens: oracle(torch.tensor([tokens])).logits[0]


def run(llm, prompts, params):
    return llm.generate(prompts, params, progress=False)


def test_allowed_tokens_limit_only_their_own_request(llm, logits_of):
    allowed = [30, 31, 200]
    limited, free = run(llm, [PROMPT, PROMPT], [greedy(5, allowed_token_ids=allowed), greedy(5)])
    for output, candidates in ((limited, allowed), (free, list(range(320)))):
        reply = output.outputs[0].token_ids
        logits = logits_of(PROMPT + reply[:-1])[-len(reply) :, candidates]
        assert reply == [candidates[best] for best in logits.argmax(1)]


def test_a_choice_holds_the_reply(llm):
    params = SamplingParams(n=4, seed=0, structured_outputs={"choice": ["red", "größe"]})
    assert {output.text for output in run(llm, [PROMPT], params)[0].outputs} <= {"red", "größe"}


def test_logprobs_of_prompt_and_reply_are_equal_cold_and_warm(llm, logits_of):
    params = [greedy(9), greedy(3, logprobs=2, prompt_logprobs=3), greedy(0, prompt_logprobs=0)]
    for _ in range(2):
        _, both, only_prompt = run(llm, [[5], PROMPT, PROMPT[:33]], params)
        tokens = PROMPT + both.outputs[0].token_ids
        expected = logits_of(tokens).log_softmax(-1)
        first, *entries = both.prompt_logprobs + both.outputs[0].logprobs
        assert first is None and [entry.token_id for entry in entries] == tokens[1:]
        for position, (entry, row) in enumerate(zip(entries, expected, strict=False), 1):
            assert entry.logprob == pytest.approx(row[entry.token_id].item(), abs=1e-3)
            assert list(entry.top) == row.topk(3 if position < 50 else 2).indices.tolist()
            assert entry.top.get(entry.token_id, entry.logprob) == entry.logprob
        assert (len(only_prompt.prompt_logprobs), only_prompt.outputs[0].token_ids) == (33, [])


def test_prompt_logprobs_survive_preemption(tiny_model, logits_of):
    llm = LLM(tiny_model, dtype="float32", kv_cache_tokens=80, max_num_batched_tokens=4)
    _, scored = run(llm, [[5] * 10, PROMPT], [greedy(30), greedy(1, prompt_logprobs=0)])
    expected = logits_of(PROMPT).log_softmax(-1)[range(49), PROMPT[1:]]
    assert llm._engine.stats().preemptions
    assert [e.logprob for e in scored.prompt_logprobs[1:]] == pytest.approx(expected, abs=1e-3)


def test_penalties_and_biases_against_plain_arithmetic(llm, logits_of):
    bias, tokens = {7: 6.0, 30: 9.0, 31: -100.0}, list(PROMPT)
    penalties = {"presence_penalty": 0.7, "frequency_penalty": 0.4, "repetition_penalty": 1.3}
    for _ in range(20):
        logits = logits_of(tokens)[-1].tolist()
        for token in set(tokens):
            logits[token] *= 1 / 1.3 if logits[token] > 0 else 1.3
            times_in_reply = tokens[50:].count(token)
            if times_in_reply:
                logits[token] -= 0.4 * times_in_reply + 0.7
        tokens.append(max(range(320), key=lambda token: logits[token] + bias.get(token, 0)))
    edited, plain = run(llm, [PROMPT] * 2, [greedy(20, logit_bias=bias, **penalties), greedy(20)])
    assert edited.outputs[0].token_ids == tokens[50:] != plain.outputs[0].token_ids


def test_a_stop_token_that_leaves_a_schema_nothing_ends_only_its_request(llm):
    stuck = SamplingParams(json_schema=SCHEMA, stop_token_ids=range(320))
    outputs = run(llm, [PROMPT] * 2, [stuck, greedy(5)])
    assert [output.outputs[0].finish_reason for output in outputs] == ["error", "length"]


def test_min_tokens_and_min_p(llm):
    (output,) = run(llm, PROMPT, SamplingParams(min_tokens=5, logit_bias={EOS_ID: 100}))
    assert output.outputs[0].token_ids.index(EOS_ID) == 5
    narrow, best = run(llm, [PROMPT] * 2, [SamplingParams(min_p=1, ignore_eos=True), greedy(16)])
    assert narrow.outputs == best.outputs


def test_n_shares_one_prefill_and_repeats_with_a_seed(llm):
    prompt, before = [9] * 49, llm._engine.stats()
    first, again = (run(llm, prompt, SamplingParams(n=3, seed=7))[0] for _ in range(2))
    assert first.outputs == again.outputs
    assert len({tuple(output.token_ids) for output in first.outputs}) == 3
    assert llm._engine.stats().hit_tokens - before.hit_tokens == 5 * 48


def test_a_salt_separates_caches(llm):
    salts = ["a", "a", "b", None, "b"]
    outputs = run(llm, [[11] * 40] * 5, [greedy(1, cache_salt=salt) for salt in salts])
    assert [output.num_cached_tokens for output in outputs] == [0, 32, 0, 0, 32]


@pytest.mark.parametrize("item_first", [False, True])
def test_scores_equal_transformers(llm, logits_of, item_first):
    items, labels = [[4, 5], [6], [], [7] * 20, [8], [9]], [100, 3, 250]
    prompts = [item + PROMPT if item_first else PROMPT + item for item in items]
    logits = torch.stack([logits_of(prompt)[-1] for prompt in prompts])
    for softmax, expected in [
        (False, logits.softmax(-1)[:, labels]),
        (True, logits[:, labels].softmax(-1)),
    ]:
        scores = llm.score(PROMPT, items, labels, apply_softmax=softmax, item_first=item_first)
        torch.testing.assert_close(torch.tensor(scores), expected, atol=0, rtol=1e-3)


def test_a_random_model_keeps_to_a_schema(llm):
    outputs = run(
        llm, PROMPT, SamplingParams(n=8, temperature=5, seed=0, max_tokens=80, json_schema=SCHEMA)
    )[0].outputs
    for output in outputs:
        assert output.finish_reason == "stop"
        jsonschema.validate(json.loads(output.text), SCHEMA)
    assert len({output.text for output in outputs}) > 1
    with pytest.raises(InvalidRequestError, match="ignore_eos"):
        run(llm, PROMPT, greedy(5, json_schema=SCHEMA))


def test_thousands_of_options_and_hundreds_of_optional_properties(llm):
    def reply(**constraint):
        params = SamplingParams(seed=0, max_tokens=20, structured_outputs=constraint)
        return run(llm, [PROMPT], params)[0].outputs[0]

    options = [f"option {n}" for n in range(2000)]
    assert reply(choice=options).text in options
    properties = {f"key{n}": True for n in range(3000)}
    schema = {"type": "object", "additionalProperties": False}
    some = reply(json=schema | {"properties": dict(list(properties.items())[:600])})
    assert some.error is None and some.text.startswith("{")
    assert "8192 alternatives" in reply(json=schema | {"properties": properties}).error


def test_forced_text_is_tokenized_once(llm, monkeypatch):
    masks, mask = [], grammars._mask
    monkeypatch.setattr(grammars, "_mask", lambda *given: masks.append(1) or mask(*given))
    schema = {"type": "array", "items": {"const": "red"}, "minItems": 30, "maxItems": 30}
    output = run(llm, [PROMPT], SamplingParams(max_tokens=300, json_schema=schema))[0].outputs[0]
    assert json.loads(output.text) == ["red"] * 30 and len(masks) < len(output.token_ids) / 5


def test_an_error_says_which_prompt_it_is_about(llm):
    with pytest.raises(InvalidRequestError, match=r"empty \(at index 1\)"):
        run(llm, [PROMPT, []], greedy(1))


def test_others_go_on_while_a_grammar_compiles_and_when_it_fails(llm, monkeypatch):
    other_finished, commit = threading.Event(), llm._engine.scheduler.commit

    def compile_slowly(self, grammar):
        assert other_finished.wait(60)
        raise ValueError("no luck")

    def notice(*arguments):
        events = commit(*arguments)
        if any(event.finish_reason for event in events):
            other_finished.set()
        return events

    monkeypatch.setattr(Matchers, "_compile", compile_slowly)
    monkeypatch.setattr(llm._engine.scheduler, "commit", notice)
    outputs = run(llm, [PROMPT] * 2, [SamplingParams(json_schema={"const": "new"}), greedy(5)])
    assert [output.outputs[0].finish_reason for output in outputs] == ["error", "length"]
    assert other_finished.is_set()


def test_defaults_come_from_the_generation_config(tmp_path):
    edit_json(save_tiny_llama(tmp_path) / "generation_config.json", top_k=1)
    llm = LLM(tmp_path)
    assert (
        run(llm, PROMPT, None)[0].outputs
        == run(llm, PROMPT, SamplingParams(temperature=0))[0].outputs
    )
