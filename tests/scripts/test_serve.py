"""`klpm serve` as a user runs it: real processes, a real socket and the official client."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import openai
import psutil
import pytest

from klpm.engine.options import EngineOptions
from klpm.scripts import command
from klpm.scripts.serve import Arguments
from support.models import save_tiny_llama
from support.server import running_server, wait_until

# The client warns whenever /v1/completions is used.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

KLPM = Path(sys.executable).with_name("klpm")
FLAGS = ("--served-model-name", "tiny", "--kv-cache-tokens", "16384")
GREEDY = {"model": "tiny", "temperature": 0, "extra_body": {"ignore_eos": True}}


def client_of(server):
    return openai.OpenAI(base_url=f"{server.url}/v1", api_key="none", max_retries=0, timeout=120)


def klpm(*arguments):
    """Also waits for any child, which holds the pipes open for as long as it lives."""
    command = [KLPM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def failure_of(*arguments):
    result = klpm("serve", *arguments)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    return line


@pytest.fixture(scope="module")
def long_model(tmp_path_factory):
    """Its context is long enough that a reply is still running when the test interferes."""
    return save_tiny_llama(tmp_path_factory.mktemp("long"), max_position_embeddings=16384)


@pytest.fixture(scope="module")
def tiny(long_model):
    vllm_flags = ("--dtype", "float", "--trust-remote-code", "--uvicorn-log-level", "info")
    names = ("--served-model-name", "tiny", "owner/tiny")
    cache = ("--kv-cache-tokens", "16384")
    with running_server("--model", long_model, *names, *cache, *vllm_flags) as server:
        yield server


def test_vllms_flags_take_effect(tiny):
    assert [model.id for model in client_of(tiny).models.list()] == ["tiny", "owner/tiny"]
    log = "".join(tiny.log)
    assert "klpm runs no code from a model's files" in log
    assert "Started server process" in log  # uvicorn's, at the level info.


def test_generative_scoring_is_score_with_vllms_default_and_shape(tiny):
    body = {"query": "Once", "items": [" upon", " more"], "label_token_ids": [5, 6]}
    expected = tiny.post("/v1/score", body | {"apply_softmax": True})["scores"]
    data = tiny.post("/generative_scoring", body | {"add_special_tokens": True})["data"]
    assert [item["index"] for item in data] == [0, 1]
    assert [item["score"] for item in data] == pytest.approx([row[0] for row in expected], abs=1e-4)


def test_demo_model_answers_and_caches(demo_model):
    with running_server("--backend", "cpu", "--kv-cache-tokens", "1024") as server:
        client = client_of(server)
        (model,) = client.models.list()
        messages = [{"role": "user", "content": "What is the capital of Japan?"}]
        cold, warm = (
            client.chat.completions.create(model=model.id, messages=messages, temperature=0)
            for _ in range(2)
        )
        (engine,) = psutil.Process(server.process.pid).children()
        assert os.getpgid(engine.pid) != os.getpgid(server.process.pid)  # So Ctrl-C spares it.
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(30) == 0
    for reply in (cold, warm):
        assert reply.choices[0].message.content == "The capital of Japan is Tokyo."
        assert reply.choices[0].finish_reason == "stop"
    assert cold.usage.prompt_tokens_details.cached_tokens == 0
    assert warm.usage.prompt_tokens_details.cached_tokens >= warm.usage.prompt_tokens - 16 > 0
    assert not engine.is_running()
    assert "Traceback" not in "".join(server.log)


def test_streamed_equals_unstreamed(tiny):
    create = client_of(tiny).completions.create
    request = {"prompt": "Once upon a time", "max_tokens": 40, **GREEDY}
    whole = create(**request)
    *chunks, last = create(**request, stream=True, stream_options={"include_usage": True})
    assert "".join(chunk.choices[0].text for chunk in chunks) == whole.choices[0].text != ""
    assert last.usage.completion_tokens == whole.usage.completion_tokens == 40


def test_disconnect_frees_pages(tiny):
    create = client_of(tiny).completions.create
    prompt = list(range(50, 100))
    with create(prompt=prompt, max_tokens=16000, stream=True, **GREEDY) as stream:
        next(stream)
        assert tiny.health()["used_pages"] > 0
    most = []
    wait_until(lambda: most.append(tiny.health()["used_pages"]) or most[-1] == 0)
    assert max(most) < 900  # Run to its end, the request would have held 1,000 pages.
    assert tiny.health()["running"] == 0


def test_bad_requests_leave_a_good_one_alone(tiny):
    create = client_of(tiny).completions.create
    request = {"prompt": [5, 6, 7], "max_tokens": 50, **GREEDY}
    expected = create(**request).choices[0].text
    with ThreadPoolExecutor(1) as pool:
        good = pool.submit(create, **request)
        for bad in [{"prompt": [-1]}, {"prompt": [10**6]}, {"max_tokens": -1}, {"n": 0}]:
            with pytest.raises(openai.BadRequestError):
                create(**request | bad, stream=True)
        assert good.result().choices[0].text == expected


def test_only_the_engine_process_loads_torch(tiny):
    def has_torch(process):
        return any("libtorch" in region.path for region in process.memory_maps())

    messages = [{"role": "user", "content": "hi"}]
    client_of(tiny).chat.completions.create(messages=messages, max_tokens=1, **GREEDY)
    http = psutil.Process(tiny.process.pid)
    assert [has_torch(process) for process in (http, *http.children())] == [False, True]


def test_bare_config_streams_until_its_engine_is_killed(long_model, tmp_path):
    shutil.copy(long_model / "config.json", tmp_path)
    with running_server(tmp_path, *FLAGS, "--load-format", "dummy") as server:
        create = client_of(server).completions.create
        stream = create(prompt=[5, 6, 7], max_tokens=16000, stream=True, **GREEDY)
        assert next(stream).choices[0].text == ""
        (engine,) = psutil.Process(server.process.pid).children()
        engine.kill()
        with pytest.raises(openai.APIError, match="the engine has stopped"):
            list(stream)
        assert server.process.wait(30) == 1
    assert server.log[-1] == "klpm: error: the engine process was killed by signal 9\n"


def test_missing_model(tmp_path):
    assert "absent.gguf" in failure_of(tmp_path / "absent.gguf", "--port", 0)


def test_truncated_model(tiny_model, tmp_path):
    weights = shutil.copytree(tiny_model, tmp_path / "model") / "model.safetensors"
    os.truncate(weights, weights.stat().st_size // 2)
    assert "model.safetensors" in failure_of(weights.parent, "--port", 0)


def test_port_in_use_is_found_before_the_model_is_read():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"127.0.0.1:{port}: Address already in use" in failure_of("absent", "--port", port)


def test_bad_option():
    assert "--k must be a positive integer" in failure_of("--k", 0)


def test_flags():
    def parse(argv):
        return command.parse(Arguments, argv, "serve")

    arguments = parse(["folder", "--k", "inf", "--no-enable-prefix-caching", "--port", "0"])
    assert (arguments.model, arguments.port) == ("folder", 0)
    options = command.part_of(arguments, EngineOptions)
    assert options == EngineOptions(k="inf", enable_prefix_caching=False)
    assert (parse(["--k", "4"]).k, parse([]).model) == (4, None)


def test_version_and_unknown_command():
    assert klpm("--version").stdout == f"klpm {version('klpm')}\n"
    result = klpm("serv")
    assert result.returncode == 2 and "unknown command: serv" in result.stderr
