"""`klpm run-batch`, with a real engine."""

import json
import random
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest

from klpm.engine import LLM, SamplingParams
from klpm.engine.errors import StartupError
from klpm.scripts import run_batch
from klpm.server.batch.files import Line, Output, read_lines
from support.models import save_tiny_llama
from support.server import wait_until

TEMPLATE = "{% for m in messages %}{{ m.content }}{% endfor %}"
CHAT = {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 2}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_tiny_llama(tmp_path_factory.mktemp("model"), max_position_embeddings=1024)


def line(custom_id, body, url="/v1/completions"):
    fields = {"custom_id": custom_id, "method": "POST", "url": url, "body": body}
    return json.dumps(fields, ensure_ascii=False)


def start(model, folder, *flags, prefix=()):
    command = [
        *prefix,
        sys.executable,
        "-c",
        "from klpm.scripts.cli import main; main()",
        "run-batch",
    ]
    command += ["--model", model, "-i", folder / "in", "-o", folder / "out", *flags]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def run(model, folder, *flags):
    with start(model, folder, *flags) as process:
        log = process.stderr.read()
    assert process.returncode == 0, log
    return list(map(json.loads, (folder / "out").read_text().splitlines()))


def test_every_route_and_bad_lines(model, tmp_path):
    greedy = {"prompt": "Hello", "max_tokens": 5, "temperature": 0}
    good = {
        "/v1/completions": greedy,
        "/v1/chat/completions": CHAT,
        "/v1/messages": CHAT,
        "/v1/responses": {"input": "Hello", "max_output_tokens": 16},
        "/v1/embeddings": {"input": ["a", "b"]},
        "/v1/score": {"query": "a", "items": ["b"], "label_token_ids": [20, 21]},
    }
    bad = {
        '{"custom_id": "cut': "truncated",
        '{"custom_id": 7, "url": "/v1/completions", "body": {}}': "custom_id",
        '{"custom_id": "a", "url": "/v1/completions"}': "body",
        line("b", greedy).replace("POST", "GET"): "method must be POST",
        line("c", {}, "/reset_prefix_cache"): "url must be one of",
        line("d", greedy | {"stream": True}): "stream is not supported",
        line("e", greedy | {"model": "other"}): "does not exist",
        line("f", CHAT | {"tempreature": 1}, "/v1/messages"): "tempreature is not supported",
    }
    lines = [*bad, "", *(line(url, body, url) for url, body in good.items())]
    (tmp_path / "in").write_text("\n".join(lines))
    results = run(model, tmp_path, "--chat-template", TEMPLATE)
    errors = {each["error"]["line"]: each["error"]["message"] for each in results if each["error"]}
    assert len(errors) == len(bad)
    for number, named in enumerate(bad.values(), 1):
        assert errors[number].startswith(f"line {number}: ") and named in errors[number]
    responses = {each["custom_id"]: each["response"] for each in results if not each["error"]}
    assert {url: response["status_code"] for url, response in responses.items()} == dict.fromkeys(
        good, 200
    )
    with LLM(model, kv_cache_tokens=256) as llm:
        (expected,) = llm.generate("Hello", SamplingParams(max_tokens=5, temperature=0))
    assert responses["/v1/completions"]["body"]["choices"][0]["text"] == expected.outputs[0].text
    assert run("no model is needed", tmp_path) == results


@pytest.mark.parametrize(("base", "user", "own", "most"), [(64, 128, 48, 1), (210, 390, 120, 1.05)])
def test_ten_times_the_cache_in_shuffled_prompts(model, tmp_path, base, user, own, most):
    """All that is lost is part of a page that the same step is still writing."""
    rng = random.Random(0)
    bases = [[10 + index] * base for index in range(4)]
    users = [rng.choice(bases) + [20 + index] * user for index in range(50)]
    prompts = [start + [100 + index] * own for start in users for index in range(rng.randint(1, 5))]
    rng.shuffle(prompts)
    lines = [line(str(i), {"prompt": prompt, "max_tokens": 3}) for i, prompt in enumerate(prompts)]
    (tmp_path / "in").write_text("\n".join(lines))
    cache = 6 * (base + user)
    usages = [
        each["response"]["body"]["usage"]
        for each in run(model, tmp_path, f"--kv-cache-tokens={cache}")
    ]
    least = base * len(bases) + user * len(users) + own * len(prompts)
    computed = sum(u["prompt_tokens"] - u["prompt_tokens_details"]["cached_tokens"] for u in usages)
    assert 10 * cache < least <= computed <= most * least


@pytest.mark.parametrize("kills", [2, pytest.param(12, marks=pytest.mark.long)])
def test_killed_at_random_it_gives_each_result_once(model, tmp_path, kills):
    rng, output, count = random.Random(kills), tmp_path / "out", 60 * kills
    body = {"prompt": "Hello", "max_tokens": 60, "ignore_eos": True}
    lines = [line(str(index), body) if index % 20 else "bad" for index in range(count)]
    (tmp_path / "in").write_text("\n".join(lines))
    output.touch()
    for _ in range(kills):
        wanted = output.stat().st_size + rng.randrange(2000, 9000)
        with start(model, tmp_path, "--max-num-seqs=2") as process:
            wait_until(lambda wanted=wanted: output.stat().st_size > wanted, 120)
            time.sleep(rng.random() / 100)
            process.kill()
        assert process.returncode == -9
        output.write_bytes(output.read_bytes()[: -rng.randrange(1, 400)])
    results = run(model, tmp_path)
    numbers = [r["error"]["line"] - 1 if r["error"] else int(r["custom_id"]) for r in results]
    assert sorted(numbers) == list(range(count))


def test_sigterm_stops_a_batch_that_a_script_started_in_the_background(model, tmp_path):
    """A shell starts such a job with SIGINT ignored."""
    body, output = {"prompt": "Hello", "max_tokens": 60, "ignore_eos": True}, tmp_path / "out"
    (tmp_path / "in").write_text("\n".join(line(str(index), body) for index in range(500)))
    output.touch()
    ignoring = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]
    with start(model, tmp_path, "--max-num-seqs=2", prefix=ignoring) as process:
        wait_until(lambda: output.stat().st_size, 120)
        process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + signal.SIGINT


@pytest.mark.parametrize("ending", ["", "\r\n\r\n"])
def test_an_output_that_was_edited_is_continued(tmp_path, ending):
    path = tmp_path / "out"
    kept = [json.dumps({"id": "batch_req_1", "custom_id": name, "error": None}) for name in "ab"]
    path.write_text("\n\n".join(kept) + ending, encoding="utf-8-sig")
    for expected in ("ab", "abc"):
        with closing(Output(path)) as output:
            assert [result.custom_id for result in output.earlier_results()] == list(expected)
            output.write(Line(3, "c"), {}, None)


def test_a_line_that_only_python_can_read_keeps_its_id(tmp_path):
    (tmp_path / "in").write_text(line("a", {"temperature": float("nan")}))
    (read,) = read_lines(tmp_path / "in")
    assert read.custom_id == "a" and "malformed" in read.fault


@pytest.mark.parametrize(
    ("requests", "earlier", "named"),
    [
        ([line("a", {}), line("b", {}), line("a", {})], "", "lines 1 and 3: custom_id 'a' repeats"),
        ([""], "", "holds no requests"),
        (["[", line("a", {}), "]"], "", "one whole JSON object on each line"),
        ([line("a", {})], "My notes", "line 1: not a result"),
        ([line("a", {})], '{"id":"batch_req_1","custom_id":"b","error":null}\n', "result for 'b'"),
    ],
)
def test_refusals_before_any_work(tmp_path, monkeypatch, requests, earlier, named):
    monkeypatch.setattr(run_batch.signal, "signal", lambda *_: None)
    (tmp_path / "in").write_text("\n".join(requests))
    (tmp_path / "out").write_text(earlier)
    with pytest.raises(StartupError, match=named):
        run_batch.main(["no model", "-i", f"{tmp_path}/in", "-o", f"{tmp_path}/out"])
    assert (tmp_path / "out").read_text() == earlier


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_as_people_save_it(tmp_path, encoding, end):
    lines = [line("a", {"prompt": "café"}), " ", line("b", {}), ""]
    (tmp_path / "in").write_bytes(end.join(lines).encode(encoding))
    first, second = read_lines(tmp_path / "in")
    assert second == (3, "b", "/v1/completions", b"{}", None)
    if encoding == "cp1252":
        assert first.fault == "it is not UTF-8 or UTF-16 text"
    else:
        assert json.loads(first.body) == {"prompt": "café"}
