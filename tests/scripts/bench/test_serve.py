import json
from dataclasses import replace

import pytest

from klpm.engine import StartupError
from klpm.engine.analysis.workloads import shuffled_queue, stretched
from klpm.scripts.bench import hardware_limit, serve
from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.hardware import Peaks
from klpm.scripts.bench.workloads import fixed_workloads, ranking_prompt, token_prompt
from support.models import save_tiny_llama
from support.server import running_server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    model = save_tiny_llama(tmp_path_factory.mktemp("model"), max_position_embeddings=4096)
    with running_server(model) as running:
        yield running


@pytest.fixture
def no_chance_matches(server, monkeypatch):
    """Reuse is to the token, so exact counts need each segment to begin with an id of its own."""
    server.post("/reset_prefix_cache", {})
    first_ids = {}

    def prompt_with_own_first_ids(query, salt, token_ids):
        prompt, start = token_prompt(query, salt, token_ids), 0
        for segment in query.segments:
            prompt[start] = first_ids.setdefault((salt, segment.name), token_ids[len(first_ids)])
            start += segment.tokens
        return prompt

    monkeypatch.setattr(serve, "token_prompt", prompt_with_own_first_ids)


def bench(server, tmp_path, flags):
    traffic = "--requests 8 --user-tokens 48 --doc-tokens 16 --output-tokens 3"
    if "--text" not in flags and "--corpus" not in flags:
        traffic += " --token-ids 4 300"
    output = tmp_path / "runs.json"
    serve.main(f"--url ours={server.url}/v1 {traffic} --rate 200 --output {output} {flags}".split())
    return json.loads(output.read_text())["runs"]


@pytest.mark.usefixtures("no_chance_matches")
def test_runs_are_cold_count_hits_and_can_be_compared(server, tmp_path, capsys):
    runs = bench(server, tmp_path, "--rounds 2")
    assert [(run["failures"], run["cached_fraction"]) for run in runs] == [(0, 6 * 48 / 512)] * 2
    capsys.readouterr()
    serve.main(["--compare", str(tmp_path / "runs.json"), "--plot", str(tmp_path / "plot.png")])
    assert "ours" in capsys.readouterr().out and (tmp_path / "plot.png").stat().st_size


def test_prompts_from_a_corpus_share_their_segments(server, tmp_path):
    corpus = tmp_path / "corpus.txt"
    corpus.write_text("one two three four five six seven", encoding="utf-16")
    assert 0.4 < bench(server, tmp_path, f"--corpus {corpus}")[0]["cached_fraction"] < 0.8
    corpus.write_text("\n")
    with pytest.raises(StartupError, match="has no words"):
        bench(server, tmp_path, f"--corpus {corpus}")


def test_text_prompts_share_all_but_the_question(server, tmp_path):
    prompts = [ranking_prompt(query, 0) for query in shuffled_queue(8, 4, 48, 16)]
    assert (len(set(prompts)), len({prompt.split("Question")[0] for prompt in prompts})) == (8, 2)
    assert bench(server, tmp_path, "--text")[0]["cached_fraction"] > 0.4


def test_failures_are_counted_and_named(server, tmp_path):
    (run,) = bench(server, tmp_path, "--base-tokens 5000 --warmup 0")
    assert (run["failures"], run["ttft"], run["goodput"]) == (8, None, 0)
    with pytest.raises(StartupError, match="HTTP 400"):
        bench(server, tmp_path, "--base-tokens 5000")


@pytest.mark.usefixtures("no_chance_matches")
def test_fixed_workloads_against_a_limit(server, tiny_model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(hardware_limit, "measure_peaks", lambda *_: Peaks(1e15, 2e6))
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


@pytest.mark.usefixtures("no_chance_matches")
def test_long_workloads_count_only_their_new_tokens(server, tmp_path):
    flags = f"--workload long long-decode --cached-tokens 640 --output {tmp_path}/runs.json"
    serve.main(f"--url {server.url} --token-ids 4 300 {flags}".split())
    long, decode = json.loads((tmp_path / "runs.json").read_text())["runs"]
    assert (long["cached_fraction"], decode["cached_fraction"]) == (640 / 1152, 640 / 641)
    assert long["prompt_tokens_per_second"] * long["seconds"] == pytest.approx(512)
    assert decode["output_tokens_per_second"] * decode["seconds"] == pytest.approx(64)


@pytest.mark.parametrize("cached", [3600, 8192])
def test_a_long_workload_that_does_not_fit_says_so(server, cached):
    flags = f"--token-ids 4 300 --workload long --cached-tokens {cached}"
    with pytest.raises(StartupError, match=f"context of {cached + 513} .* lower --cached-tokens"):
        serve.main(f"--url {server.url} {flags}".split())


@pytest.mark.parametrize(
    ("ignored", "beside"),
    [
        ("--streams 2", ""),
        ("--streams 2", "--workload prefill"),
        ("--prompt-tokens 64", "--workload streams"),
        ("--limit-for demo", ""),
        ("--limit-weights int8", "--workload decode"),
        ("--cached-tokens 64", "--workload prefill"),
        ("--rate 2", "--workload paper"),
        ("--requests 8", "--workload paper"),
        ("--seed 1", "--workload decode"),
        ("--seed 1", "--trace trace.jsonl"),
        ("--requests 8", "--trace trace.jsonl"),
        ("--bases 2", ""),
        ("--sessions", ""),
        ("--sessions", "--workload agents"),
        ("--per-user 2", "--user-tokens 0"),
        ("--token-ids 4 300", "--text"),
        ("--token-ids 4 300", "--corpus LICENSE"),
    ],
)
def test_an_ignored_flag_is_refused(server, ignored, beside):
    with pytest.raises(StartupError, match=f"^{ignored.split()[0]} has no effect"):
        serve.main(f"--url {server.url} {ignored} {beside}".split())


@pytest.mark.parametrize("ignored", ["--output out.json", "--ttft-limit 1", "--rounds 2", "--text"])
def test_showing_saved_runs_refuses_the_flags_for_new_ones(ignored):
    with pytest.raises(StartupError, match=f"^{ignored.split()[0]} has no effect with --compare"):
        serve.main(f"--compare runs.json {ignored}".split())


def test_saved_runs_are_shown_with_their_own_limits(server, tmp_path, capsys):
    bench(server, tmp_path, "--ttft-limit 77")
    capsys.readouterr()
    serve.main(["--compare", str(tmp_path / "runs.json")])
    assert "TTFT within 77 s" in capsys.readouterr().out


def test_a_workload_with_no_sizes_is_refused(server):
    with pytest.raises(StartupError, match="--streams must not be empty"):
        serve.main(["--url", server.url, "--workload", "streams", "--streams"])


def test_a_turn_is_due_after_the_one_before_even_if_that_failed(server):
    jobs = [
        Job(0, [5] * 8, 3),
        Job(0, [5] * 5000, 1, follows=0, think_time=0.02),
        Job(0, [5] * 9, 1, follows=1, think_time=0.01),
    ]
    first, failed, last = Target("ours", server.url, None, None, timeout=60).run(jobs)
    assert (first.error, failed.error[:8], last.error) == (None, "HTTP 400", None)
    assert failed.due == first.due + first.end + 0.02
    assert last.due == failed.due + failed.end + 0.01


def test_agents_overflow_the_cache_by_growing():
    (agents,) = fixed_workloads("agents", seed=0, prompt_tokens=(), streams=(), cached_tokens=0)
    openings = [query for query in agents.queries if query.follows is None]
    segments = {segment for query in agents.queries for segment in query.segments}
    assert sum(query.length for query in openings) < 8192 < sum(s.tokens for s in segments)
    for query in agents.queries[len(openings) :]:
        assert query.segments[:-1] == agents.queries[query.follows].segments


def test_agents_and_mixed(server, tiny_model, tmp_path, capsys, monkeypatch):
    def without_pauses(name, **settings):
        (workload,) = fixed_workloads(name, **settings)
        return [replace(workload, queries=stretched(workload.queries, 0))]

    monkeypatch.setattr(serve, "fixed_workloads", without_pauses)
    monkeypatch.setattr(hardware_limit, "measure_peaks", lambda *_: Peaks(1e15, 2e6))
    flags = f"--workload agents mixed --seed 1 --limit-for {tiny_model} --token-ids 4 300"
    serve.main(f"--url {server.url} {flags} --output {tmp_path}/runs.json".split())
    agents, mixed = json.loads((tmp_path / "runs.json").read_text())["runs"]
    assert [(run["failures"], run["hardware_limit"]) for run in (agents, mixed)] == [(0, None)] * 2
    assert mixed["cached_fraction"] == pytest.approx(20 * 384 / 14_000, abs=0.005)
    weighted = (20 * mixed["ttft_short"]["mean"] + 2 * mixed["ttft_long"]["mean"]) / 22
    assert mixed["ttft"]["mean"] == pytest.approx(weighted)
    assert mixed["token_gap"]["p99"] > 0
    capsys.readouterr()
    del agents["token_gap"]  # As in an older file.
    (tmp_path / "runs.json").write_text(json.dumps({"runs": [agents, mixed]}))
    serve.main(f"--compare {tmp_path}/runs.json --workload mixed".split())
    assert "By class of request" in capsys.readouterr().out


def test_a_file_without_runs_is_refused(tmp_path):
    (tmp_path / "runs.json").write_text('{"runs": []}')
    with pytest.raises(StartupError, match="no runs"):
        serve.main(f"--compare {tmp_path}/runs.json --workload prefill".split())
