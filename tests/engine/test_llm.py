import shutil
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, InvalidRequestError, SamplingParams, StartupError
from support.models import BOS_ID, edit_json, save_tiny_llama
from support.oracle import greedy

PROMPT = [1, 40, 41, 42]


@pytest.fixture(scope="module")
def llm(tiny_model):
    return LLM(tiny_model, dtype="float32", max_model_len=64)


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model, tmp_path / "model")


def reply(llm, params, prompt=PROMPT):
    return llm.generate(prompt, params, progress=False)[0].outputs[0]


def edit_weights(folder, change):
    tensors = load_file(folder / "model.safetensors")
    change(tensors)
    save_file(tensors, folder / "changed")
    (folder / "changed").replace(folder / "model.safetensors")


def test_text_and_chat_have_one_bos_and_ids_are_left_alone(llm, capsys):
    text, ids = llm.generate(["Hello", [40, 41]], greedy(1))
    (chat,) = llm.chat([{"role": "user", "content": "Hello"}], greedy(1))
    assert text.prompt_token_ids.count(BOS_ID) == chat.prompt_token_ids.count(BOS_ID) == 1
    assert ids.prompt_token_ids == [40, 41]
    assert "2/2" in capsys.readouterr().err


def test_a_seed_gives_the_same_reply_in_any_batch(llm):
    seeded = [SamplingParams(seed=seed, top_p=0.9, ignore_eos=True) for seed in (7, -8)]
    batch = llm.generate(
        [PROMPT] * 4, [*seeded, SamplingParams(top_k=1), greedy(16)], progress=False
    )
    first, second, top_one, argmax = (output.outputs[0].token_ids for output in batch)
    assert [reply(llm, params).token_ids for params in seeded] == [first, second]
    assert first != second and top_one == argmax[: len(top_one)]
    assert reply(llm, SamplingParams()).token_ids != reply(llm, SamplingParams()).token_ids


@pytest.mark.parametrize(
    "settings", [{"temperature": 1e-4}, {"temperature": 1e-40}, {"top_p": 1e-9}]
)
def test_extreme_settings_are_greedy(tiny_model, settings):
    llm = LLM(tiny_model, dtype="float16")
    assert reply(llm, SamplingParams(ignore_eos=True, **settings)) == reply(llm, greedy(16))


def test_stop_ids_and_stop_strings(llm):
    whole = reply(llm, greedy(20))
    stopped = reply(llm, greedy(20, stop_token_ids=[whole.token_ids[3]]))
    assert stopped.finish_reason == "stop"
    assert stopped.token_ids == whole.token_ids[: whole.token_ids.index(whole.token_ids[3]) + 1]
    stop = whole.text[5:8]
    assert reply(llm, greedy(20, stop=stop)).text == whole.text.split(stop)[0]


def test_any_eos_id_ends_a_reply_unless_ignored(llm, folder):
    whole = reply(llm, greedy(8))
    edit_json(folder / "generation_config.json", eos_token_id=[2, whole.token_ids[0]])
    llm = LLM(folder, dtype="float32")
    ended = reply(llm, SamplingParams(temperature=0))
    assert (ended.text, ended.token_ids, ended.finish_reason) == ("", whole.token_ids[:1], "stop")
    assert reply(llm, greedy(8)) == whole


def test_rows_without_text_are_never_sampled(tmp_path):
    def favour_padding(tensors):
        tensors["lm_head.weight"][300:] *= 50

    edit_weights(save_tiny_llama(tmp_path, tokenizer=300), favour_padding)
    llm = LLM(tmp_path)
    for params in (greedy(30), SamplingParams(max_tokens=30, ignore_eos=True, temperature=1e300)):
        assert max(reply(llm, params).token_ids) < 300


def test_the_context_limit(llm):
    last = reply(llm, greedy(None), [5] * 63)
    assert (len(last.token_ids), last.finish_reason) == (1, "length")
    for length in (64, 65):
        with pytest.raises(InvalidRequestError, match="context length is 64"):
            reply(llm, greedy(None), [5] * length)


def test_a_pool_smaller_than_the_context(tiny_model):
    llm = LLM(tiny_model, kv_cache_tokens=64, max_model_len=256)
    with pytest.raises(InvalidRequestError, match="kv-cache-tokens"):
        reply(llm, greedy(1), [5] * 100)
    long, short = llm.generate([[5] * 60, PROMPT], greedy(50), progress=False)
    assert (len(long.outputs[0].token_ids), long.outputs[0].finish_reason) == (4, "length")
    assert len(short.outputs[0].token_ids) == 50


@pytest.mark.parametrize("bad", [[-1], [320], [2**40], [4, 1.5], []])
def test_a_bad_prompt_is_refused_before_anything_runs(llm, bad):
    with pytest.raises(InvalidRequestError, match="prompt"):
        llm.generate([PROMPT, bad], progress=False)
    assert not llm._engine.has_work


@pytest.mark.parametrize(
    ("name", "value"),
    [("temperature", float("nan")), ("temperature", float("inf")), ("top_p", 1.1), ("top_k", 1.5)],
)
def test_bad_sampling_params_are_named(name, value):
    with pytest.raises(InvalidRequestError, match=name):
        SamplingParams(**{name: value})


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"k": 0}, "--k"),
        ({"dtype": "int8"}, "--dtype"),
        ({"device": "tpu"}, "--device"),
        ({"max_model_len": 513}, "--max-model-len"),
        ({"kv_cache_tokens": 10**13}, "not enough memory"),
        ({"backend": "cpu", "block_size": 5}, "--block-size"),
    ],
)
def test_bad_options_are_named(tiny_model, options, named):
    with pytest.raises(StartupError, match=named):
        LLM(tiny_model, **options)


@pytest.mark.parametrize("name", ["lm_head.weight", "model.layers.1.self_attn.k_proj.weight"])
def test_a_missing_tensor_is_named(folder, name):
    edit_weights(folder, lambda tensors: tensors.pop(name))
    with pytest.raises(StartupError, match=name):
        LLM(folder)


def test_dummy_weights_need_only_a_config(tiny_model, tmp_path):
    shutil.copy(tiny_model / "config.json", tmp_path)
    assert len(reply(LLM(tmp_path, load_format="dummy"), greedy(5)).token_ids) == 5


def test_pages_of_a_step_that_never_ran_are_not_hit(llm, monkeypatch):
    def interrupt(plan):
        raise KeyboardInterrupt

    prompt = list(range(100, 140))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(llm._engine.runner, "hidden_states", interrupt)
        llm.generate(prompt, progress=False)
    assert llm.generate(prompt, progress=False)[0].num_cached_tokens == 0


def test_logits_that_are_not_finite_end_that_request_alone(llm, folder):
    edit_weights(folder, lambda tensors: tensors["model.embed_tokens.weight"][3].fill_(torch.nan))
    bad, good = LLM(folder, dtype="float32").generate([[3], PROMPT], greedy(6), progress=False)
    assert bad.outputs[0].finish_reason == "error"
    assert "not finite" in bad.outputs[0].error and good.outputs[0].error is None
    assert good.outputs[0] == reply(llm, greedy(6))


def test_the_cause_of_a_failure_reaches_the_caller(llm, monkeypatch):
    step = llm._engine.step

    def fail():
        events = step()
        for event in events:
            event.finish_reason, event.error = "error", "a cause of its own"
        return events

    monkeypatch.setattr(llm._engine, "step", fail)
    assert reply(llm, greedy(3)).error == "a cause of its own"
    with pytest.raises(RuntimeError, match="item 0 failed: a cause of its own"):
        llm.score(PROMPT, [[5]], [6], progress=False)


def test_each_thread_gets_its_own_results(llm):
    def work(token):
        message = {"role": "user", "content": str(token)}
        generated = reply(llm, greedy(20), [token] * 9)
        (chatted,) = llm.chat([message], greedy(8), progress=False)
        (scores,) = llm.score([token], [[7]], [8, 9], apply_softmax=True, progress=False)
        return generated, chatted.outputs, scores

    tokens = range(10, 26)
    expected = [work(token) for token in tokens]
    with ThreadPoolExecutor(4) as threads:
        for got, wanted in zip(threads.map(work, tokens), expected, strict=True):
            assert got[:2] == wanted[:2] and got[2] == pytest.approx(wanted[2], abs=1e-4)


def test_close_waits_for_the_call_of_another_thread(tiny_model):
    llm, has_begun = LLM(tiny_model), Event()
    step = llm._engine.step
    llm._engine.step = lambda: has_begun.set() or step()
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(reply, llm, greedy(200))
        assert has_begun.wait(60)
        llm.close()
        assert len(running.result().token_ids) == 200
    with pytest.raises(RuntimeError, match="closed"):
        reply(llm, greedy(1))


@pytest.mark.parametrize(
    ("priority", "expected"),
    [(None, [0, 0]), (-3, [-3, -3]), ([2**63 - 1, -(2**63)],) * 2, (np.array([2, 1]), [2, 1])],
)
def test_priorities_reach_the_engine(llm, monkeypatch, priority, expected):
    add, seen = llm._engine.add, []
    monkeypatch.setattr(llm._engine, "add", lambda one: seen.append(one.priority) or add(one))
    settings = {"priority": priority, "progress": False}
    llm.generate([PROMPT] * 2, greedy(1), **settings)
    llm.chat([[{"role": "user", "content": "Hi"}]] * 2, greedy(1), **settings)
    llm.score(PROMPT, [[5], [6]], [7], **settings)
    assert seen == expected * 3 and {type(value) for value in seen} == {int}


@pytest.mark.parametrize("bad", [True, 1.0, "1", b"1", 2**63, -(2**63) - 1, [], [1, 2], [None]])
def test_a_bad_priority_is_named(llm, bad):
    with pytest.raises(InvalidRequestError, match="priority"):
        llm.generate(PROMPT, priority=bad)
    with pytest.raises(InvalidRequestError, match="priority"):
        llm.score(PROMPT, [[5]], [7], priority=bad)


@pytest.mark.parametrize(
    "options",
    [{"k": 2}, {"k": "inf"}, *({"scheduling_policy": name} for name in ("fcfs", "lpm", "hrrn"))],
)
def test_other_policies_refuse_priorities(tiny_model, options):
    llm = LLM(tiny_model, **options)
    assert llm.generate(PROMPT, greedy(1), priority=0, progress=False)
    with pytest.raises(InvalidRequestError, match=r"priority .* needs --k auto"):
        llm.generate(PROMPT, priority=1)
    with pytest.raises(InvalidRequestError, match=r"priority .* needs --k auto"):
        llm.score(PROMPT, [[5]], [7], priority=-1)


def test_vllms_habits(demo_gguf):
    from klpm import LLM as TopLevel

    greedy, chat = SamplingParams(temperature=0, max_tokens=3), [{"role": "user", "content": "Hi"}]
    tools = [{"type": "function", "function": {"name": "look_up"}}]
    with TopLevel(demo_gguf, kv_cache_tokens=1024) as llm:
        tokenizer = llm.get_tokenizer()
        ids = tokenizer.encode("Paris is in")
        given = ["Paris is in", {"prompt": "Paris is in"}, {"prompt_token_ids": ids}]
        results = llm.generate(given, greedy, use_tqdm=False)
        results += llm.generate({"prompt_token_ids": ids}, greedy, use_tqdm=False)
        assert [each.prompt for each in results] == ["Paris is in"] * 2 + [None] * 2
        assert {each.outputs[0].text for each in results} == {
            tokenizer.decode(results[0].outputs[0].token_ids)
        }
        (result,) = llm.chat(chat, greedy, tools=tools, use_tqdm=False)
        text = tokenizer.apply_chat_template(
            chat, tools, add_generation_prompt=True, tokenize=False
        )
        assert "look_up" in text and text == tokenizer.decode(result.prompt_token_ids)
        first, second = llm.embed(["Paris is in", "Two and two"], use_tqdm=False)
        assert first.prompt_token_ids == ids and first.outputs != second.outputs
        assert sum(value**2 for value in first.outputs.embedding) == pytest.approx(1)
        with pytest.raises(InvalidRequestError, match="not prompt, multi_modal_data"):
            llm.generate({"prompt": "a", "multi_modal_data": {}})
        with pytest.raises(InvalidRequestError, match=r"tools\[0\]"):
            llm.chat(chat, tools=[print])


def test_results_as_they_are_completed(tiny_model):
    prompts, lengths = [[11, 12], [13, 14], [15, 16]], [40, 2, 20]
    params = [SamplingParams(temperature=0, max_tokens=n, ignore_eos=True, n=2) for n in lengths]
    with LLM(tiny_model, kv_cache_tokens=1024) as llm:
        expected = [each.outputs for each in llm.generate(prompts, params, progress=False)]
        order = []
        for index, result in llm.as_completed(prompts, params):
            assert result.outputs == expected[index]
            assert llm.generate([11], params[1], progress=False)[0].outputs[0].token_ids
            order.append(index)
        assert order == [1, 2, 0]
        results = llm.as_completed(prompts, params)
        next(results)
        assert llm._engine.has_work
        results.close()
        llm.generate([11], params[1], progress=False)
        assert not llm._engine.has_work
