import json

import pytest

from klpm.engine import StartupError
from klpm.engine.analysis.workloads import shuffled_queue
from klpm.scripts.bench import limits, serve, steps
from klpm.scripts.bench.client import Timing
from klpm.scripts.bench.hardware import Peaks
from klpm.scripts.bench.prompts import ranking_prompt
from klpm.scripts.bench.results import summarize
from support.models import save_tiny_llama
from support.server import running_server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    model = save_tiny_llama(tmp_path_factory.mktemp("model"), max_position_embeddings=4096)
    with running_server(model) as running:
        yield running


def bench(server, tmp_path, flags):
    traffic = "--requests 8 --user-tokens 48 --doc-tokens 16 --output-tokens 3 --token-ids 4 300"
    output = tmp_path / "runs.json"
    serve.main(f"--url ours={server.url}/v1 {traffic} --rate 200 --output {output} {flags}".split())
    return json.loads(output.read_text())["runs"]


def test_runs_are_cold_count_hits_and_can_be_compared(server, tmp_path, capsys):
    runs = bench(server, tmp_path, "--rounds 2")
    assert [(run["failures"], run["cached_fraction"]) for run in runs] == [(0, 6 * 48 / 512)] * 2
    capsys.readouterr()
    serve.main(["--compare", str(tmp_path / "runs.json"), "--plot", str(tmp_path / "plot.png")])
    assert "ours" in capsys.readouterr().out and (tmp_path / "plot.png").stat().st_size


def test_text_prompts_share_all_but_the_question(server, tmp_path):
    prompts = [ranking_prompt(query, 0) for query in shuffled_queue(8, 4, 48, 16)]
    assert (len(set(prompts)), len({prompt.split("Question")[0] for prompt in prompts})) == (8, 2)
    assert bench(server, tmp_path, "--text")[0]["cached_fraction"] > 0.4


def test_failures_are_counted_and_named(server, tmp_path):
    (run,) = bench(server, tmp_path, "--base-tokens 5000 --warmup 0")
    assert (run["failures"], run["ttft"], run["goodput"]) == (8, None, 0)
    with pytest.raises(StartupError, match="HTTP 400"):
        bench(server, tmp_path, "--base-tokens 5000")


def test_the_figures():
    slow_start, slow_tokens = Timing(0, 3, 4, 100, 0, 11), Timing(1, 1, 9, 100, 50, 5)
    run = summarize(
        [slow_start, slow_tokens, Timing(2, 1, 1, 50, 0, 1), Timing(3, error="x")], 2, 1
    )
    assert (run["ttft"]["max"], run["tpot"]["mean"], run["cached_fraction"]) == (3, 1.05, 0.2)
    assert (run["goodput"], run["output_tokens_per_second"], run["failures"]) == (0.1, 1.7, 1)


def test_bench_steps_writes_costs(tiny_model, tmp_path):
    steps.main(
        [str(tiny_model), "--prompt-tokens", "256", "--output", str(tmp_path / "costs.json")]
    )
    assert sum(json.loads((tmp_path / "costs.json").read_text()).values()) > 0


def test_fixed_workloads_against_a_limit(server, tiny_model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(limits, "measure_peaks", lambda *_: Peaks(1e15, 2e6))
    flags = f"--workload prefill decode shared streams --streams 2 --limit-for {tiny_model}"
    files = f"--output {tmp_path}/runs.json --plot {tmp_path}/plot.png"
    serve.main(f"--url a={server.url} b={server.url} --token-ids 4 300 {flags} {files}".split())
    runs = {
        run["workload"]: run for run in json.loads((tmp_path / "runs.json").read_text())["runs"]
    }
    assert runs["shared"]["cached_fraction"] == 2048 / 2056
    weights = 2 * 64 * (2 * 80 + 3 * 160) + 320 * 64
    assert runs["decode"]["hardware_limit"] == pytest.approx(1e6 / weights)
    assert "lead of a" in capsys.readouterr().out


def test_a_timeout_counts_in_the_tail():
    run = summarize([Timing(0, 1, 1, 9, 0, 1), Timing(0, end=7, error="x", timed_out=True)], 2, 1)
    assert (run["ttft"]["max"], run["failures"], run["timeouts"]) == (7, 1, 1)
