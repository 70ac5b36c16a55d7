"""Whole servers on several Gloo ranks: started both ways, and then one rank is killed."""

import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

import psutil
import pytest

from klpm.engine import LLM
from support.models import save_tiny_llama
from support.oracle import greedy
from support.server import running_server, wait_until

PROMPTS = ["Hello world " * 12, "Hello world " * 11 + "and", "the capital of France is"]
TORCHRUN = (sys.executable, "-m", "torch.distributed.run", "--master-addr", "127.0.0.1")
MODULE = ("-m", "klpm.scripts.serve")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_tiny_llama(tmp_path_factory.mktemp("long"), max_position_embeddings=32768)


@pytest.fixture(scope="module")
def expected(model):
    llm = LLM(model, dtype="float32", backend="reference")
    return [output.outputs[0].text for output in llm.generate(PROMPTS, greedy(6), progress=False)]


@pytest.fixture
def master_port():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return "--master-port", str(unused.getsockname()[1])


def texts(server):
    def complete(prompt):
        body = {"prompt": prompt, "temperature": 0, "max_tokens": 6, "ignore_eos": True}
        return server.post("/v1/completions", body)["choices"][0]["text"]

    with ThreadPoolExecutor() as pool:
        return list(pool.map(complete, PROMPTS))


def has_exited(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def kill_during_a_stream(server, launchers, is_victim):
    roots = [psutil.Process(launcher.pid) for launcher in launchers]
    family = [child for root in roots for child in (root, *root.children(recursive=True))]
    body = {"prompt": "Hello", "max_tokens": 30_000, "ignore_eos": True, "stream": True}
    with server.open("/v1/completions", body) as stream:
        stream.readline()
        next(filter(is_victim, family)).kill()
        with suppress(HTTPException, ConnectionError):  # What a client sees if HTTP itself died.
            assert b'"error"' in stream.read()
    wait_until(lambda: all(map(has_exited, family)), seconds=15)
    assert all(launcher.wait() != 0 for launcher in launchers)


def runs(module):
    return lambda process: module in process.cmdline()


def has_rank(rank):
    return lambda process: process.environ().get("RANK") == str(rank)


@pytest.mark.long
def test_two_ranks_outlast_the_group_timeout_and_notice_a_lost_worker(model, expected, monkeypatch):
    monkeypatch.setenv("KLPM_GROUP_TIMEOUT", "5")
    with running_server(model, "--dtype", "float32", "--tensor-parallel-size", 2) as server:
        time.sleep(20)
        assert texts(server) == expected
        kill_during_a_stream(server, [server.process], runs("klpm.engine.parallel.worker"))
    assert "Traceback" not in "".join(server.log)
    assert server.log[-1] == "klpm: error: rank 1 was killed by signal 9\n"


def test_four_ranks_and_a_lost_rank_0(model, expected):
    with running_server(model, "--dtype", "float32", "--tensor-parallel-size", 4) as server:
        assert texts(server) == expected
        kill_during_a_stream(server, [server.process], runs("klpm.server.ipc.engine_main"))
    assert "Traceback" not in "".join(server.log)
    assert server.log[-1] == "klpm: error: the engine process was killed by signal 9\n"


def test_torchrun_with_four_ranks(model, expected, master_port):
    launcher = (*TORCHRUN, *master_port, "--nproc-per-node", "4", *MODULE)
    with running_server(model, "--dtype", "float32", launcher=launcher) as server:
        assert texts(server) == expected
        kill_during_a_stream(server, [server.process], has_rank(2))


def test_torchrun_on_two_nodes(model, expected, master_port, monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    first, second = (
        (*TORCHRUN, *master_port, "--nnodes", "2", "--node-rank", node, *MODULE) for node in "01"
    )
    with subprocess.Popen([*second, model, "--dtype", "float32"]) as other:
        try:
            with running_server(model, "--dtype", "float32", launcher=first) as server:
                assert texts(server) == expected
                kill_during_a_stream(server, [server.process, other], has_rank(0))
            assert any("reaches the others over lo" in line for line in server.log)
        finally:
            other.terminate()


def test_triton_in_the_interpreter_gives_the_reference_tokens(model, expected, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    flags = "--backend", "triton", "--device", "cpu", "--dtype", "float32"
    with running_server(model, *flags) as server:
        assert texts(server) == expected
    assert any("Backend triton" in line for line in server.log)
