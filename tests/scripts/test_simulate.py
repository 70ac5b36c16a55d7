import json
import random

import numpy as np
import pytest

from klpm.engine import StartupError
from klpm.engine.analysis.traces import read_trace
from klpm.scripts import simulate, solve


def line(timestamp, length, ids, **extra):
    keys = {"timestamp": timestamp, "input_length": length, "output_length": 3, "hash_ids": ids}
    return json.dumps(keys | extra)


LINES = [line(0, 1024, [0, 1]), line(0, 600, [2, 3]), line(5, 700, [0, 4]), line(10, 100, [5])]


@pytest.fixture
def run(tmp_path, capsys):
    def run(flags, trace=None, main=simulate.main):
        if trace is not None:
            (tmp_path / "träce 1.jsonl").write_bytes(trace)
        path = [] if trace is None else ["--trace", str(tmp_path / "träce 1.jsonl")]
        main([*flags.split(), *path])
        return json.loads(capsys.readouterr().out)

    return run


def test_a_trace_worked_by_hand(run):
    flags = "--limit 4000 --load 2 --kv-cache-tokens 1000000 --scheduling-policy klpm --k 2"
    result = run(flags + " --eviction lru --json", "\n".join(LINES).encode())
    # 2,424 tokens at load 2 arrive over 1,212. The third request hits, and goes second.
    ttft = [1024, 1024 + 188 + 600, 1024 + 188 - 606, 1912 - 1212]
    assert list(result["ttft"]) == ["mean", "p50", "p90", "p95", "p99", "max"]
    assert result["ttft"]["mean"] == pytest.approx(np.mean(ttft))
    assert result["ttft"]["max"] == pytest.approx(max(ttft))
    assert result["cached_fraction"] == 512 / 2424


@pytest.mark.parametrize(
    "trace",
    [
        "\r\n".join(LINES).encode("utf-8-sig"),
        "\n".join(LINES).encode("utf-16"),
        ("\n \n".join(["", *LINES, ""])).encode(),
        "\n".join(reversed(LINES)).encode(),
        "\n".join(text[:-1] + ', "note": [1]}' for text in LINES).encode(),
    ],
)
def test_untidy_traces_give_the_same_result(run, trace):
    assert run("--limit 3 --json", trace) == run("--limit 3 --json", "\n".join(LINES).encode())


@pytest.mark.parametrize(
    "broken",
    ["{", "[]", '{"timestamp": 1}', line(1, 0, []), line(1, 513, [1]), line(np.nan, 1, [1])],
)
def test_a_broken_line_is_named(run, broken):
    with pytest.raises(StartupError, match="line 3: "):
        run("--json", f"{LINES[0]}\n\n{broken}\n{LINES[1]}".encode())


def test_mangled_traces_run_or_name_the_file(run):
    rng, clean = random.Random(0), "\n".join(LINES).encode()
    for _ in range(150):
        data = bytearray(clean)
        at = rng.randrange(len(data))
        data[at : at + rng.randint(0, 3)] = rng.choice(
            [b"", b"-", b"9" * 30, b"\xff", b"e", b'"', b"\0"]
        )
        try:
            assert run("--json", bytes(data))["ttft"]["max"] > 0
        except StartupError as error:
            assert "träce 1.jsonl" in str(error)


@pytest.mark.parametrize(
    "flags",
    [
        "--load 0",
        "--load nan",
        "--c-attn 1",
        "--sweep 2/fifo",
        "--sweep 2/lru/queue",
        "--kv-cache-tokens 64",
        "--limit 0",
        "--bases 2",
        "--sweep 2/lru --cost-model paper",
    ],
)
def test_a_bad_flag_is_named(run, flags):
    with pytest.raises(StartupError, match=flags.split()[0]):
        run(flags + " --requests 8")


def test_a_sweep_recommends_and_plots(run, tmp_path):
    traffic = "--requests 200 --user-tokens 320 --doc-tokens 32 --base-tokens 32 --bases 2"
    sweep = "--sweep 1/lru inf/lru/random auto --load 3 4 --seeds 2 --kv-cache-tokens 2000"
    result = run(f"{traffic} {sweep} --json --plot {tmp_path}/plot.png")
    assert (len(result["runs"]), result["recommended"]) == (12, "auto")
    assert (tmp_path / "plot.png").stat().st_size


def test_fitted_costs_drive_the_batch_scheduler(run, tmp_path):
    (tmp_path / "costs.json").write_text('{"per_step": 1}')
    flags = f"--step-costs {tmp_path}/costs.json --requests 1 --max-num-batched-tokens 1000 --json"
    assert run(flags)["ttft"]["max"] == pytest.approx(6)


def test_solve_from_the_command_line(run):
    trace = "\n".join(LINES).encode()
    assert run("--ttft-limit 1624 --load 2", trace, solve.main) == {"schedule": [1, 0, 2, 3]}
    assert run("--ttft-limit 1623 --load 2 --late-share 0.1", trace, solve.main)["schedule"] is None


@pytest.mark.parametrize(
    ("ignored", "beside"),
    [
        ("--k 4", "--sweep 1 2"),
        ("--scheduling-policy lpm", "--sweep 1 2"),
        ("--eviction lru", "--sweep 1/lru 2/queue"),
        ("--ties random", "--sweep 2/oldest inf/random"),
        ("--eviction lru", "--no-enable-prefix-caching"),
        ("--eviction lru", "--cost-model paper"),
        ("--sweep 2/queue", "--cost-model paper"),
        ("--sweep 2/lru", "--no-enable-prefix-caching"),
        ("--max-num-seqs 2", ""),
        ("--sessions", ""),
        ("--output-tokens 2", ""),
        ("--per-user 2", "--user-tokens 0"),
        ("--seed 1", "--trace trace.jsonl"),
        ("--seeds 2", "--trace trace.jsonl"),
    ],
)
def test_an_ignored_flag_is_refused(run, ignored, beside):
    with pytest.raises(StartupError, match=f"^{ignored.split()[0]} .*has no effect"):
        run(f"{ignored} {beside}")


def test_a_flag_holds_for_the_variants_that_do_not_set_their_own(run):
    sweep = "--sweep inf inf/random inf/oldest"
    runs = run(f"{sweep} --ties random --requests 60 --load 3 --json")["runs"]
    unset, random_ties, oldest_ties = (one["ttft"] for one in runs)
    assert unset == random_ties != oldest_ties


def test_a_trace_takes_seeds_for_random_ties(run):
    result = run("--sweep inf/random --seeds 2 --json", "\n".join(LINES).encode())
    assert [one["seed"] for one in result["runs"]] == [0, 1]


def test_solve_refuses_a_seed_for_a_trace(run):
    with pytest.raises(StartupError, match="--seed has no effect"):
        run("--ttft-limit 9 --seed 1", "\n".join(LINES).encode(), solve.main)


def test_solve_refuses_sessions(run):
    with pytest.raises(StartupError, match="--sessions has no effect"):
        run("--ttft-limit 9 --sessions", "\n".join(LINES).encode(), solve.main)


def turns(tmp_path, lines):
    (tmp_path / "trace.jsonl").write_text("\n".join(lines))
    queries = read_trace(tmp_path / "trace.jsonl", sessions=True)
    return [(query.follows, query.think_time) for query in queries]


def test_a_turn_follows_the_latest_unfollowed_request_that_it_extends(tmp_path):
    prompts = [[0, 1], [2, 3], [0, 4, 5], [0, 6], [0, 4, 7], [0, 4, 8], [2, 9]]
    lines = [line(1000 * at, 512 * len(ids) - 9, ids) for at, ids in enumerate(prompts)]
    expected = [(None, 0), (None, 0), (0, 2), (None, 0), (3, 1), (4, 1), (1, 5)]
    assert turns(tmp_path, lines) == expected


def test_a_system_prompt_makes_no_session(tmp_path):
    lines = [line(own, 1100, [0, 1, own]) for own in range(2, 11)]
    assert turns(tmp_path, lines) == [(None, 0)] * 9


def test_a_session_id_overrides_the_inference(tmp_path):
    lines = [
        line(0, 600, [0, 1], session_id="a"),
        line(1000, 600, [0, 2], session_id=0),
        line(3000, 9, [3], session_id="a"),
        line(4000, 9, [4], session_id=0),
    ]
    assert turns(tmp_path, lines) == [(None, 0), (None, 0), (0, 3), (1, 3)]


def test_a_tier_finds_what_a_pool_of_its_size_would(run):
    def cached(flags):
        traffic = "--requests 40 --user-tokens 320 --doc-tokens 64 --k 1 --eviction lru --json "
        return run(traffic + flags)["cached_fraction"]

    large_pool = cached("--kv-cache-tokens 20000")
    assert cached("--kv-cache-tokens 800 --tier-tokens 20000") == large_pool
    assert cached("--kv-cache-tokens 800 --tier-tokens 20000 --tier-cost 2") < large_pool / 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tier-cost 0.5", "--tier-cost has no effect without --tier-tokens"),
        ("--tier-tokens 15", "--tier-tokens must be finite and at least 16"),
        ("--tier-tokens 99 --tier-cost nan", "--tier-cost must be finite"),
        ("--tier-tokens 99 --cost-model paper", "--tier-tokens has no effect"),
        ("--tier-tokens 99 --no-enable-prefix-caching", "--tier-tokens has no effect"),
    ],
)
def test_a_tier_that_cannot_be_simulated_is_refused(run, flags, message):
    with pytest.raises(StartupError, match=message):
        run(flags)
