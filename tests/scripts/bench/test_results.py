from klpm.scripts.bench.client import Timing
from klpm.scripts.bench.results import print_headlines, summarize


def test_the_figures():
    slow_start = Timing(due=0, first_token=3, end=4, prompt_tokens=100, output_tokens=11)
    slow_tokens = Timing(
        due=1, first_token=1, end=9, prompt_tokens=100, cached_tokens=50, output_tokens=5
    )
    good = Timing(due=2, first_token=1, end=1, prompt_tokens=50, output_tokens=1)
    failed = Timing(due=3, error="x")
    run = summarize([slow_start, slow_tokens, good, failed], ttft_limit=2, tpot_limit=1)
    assert (run["ttft"]["max"], run["tpot"]["mean"], run["cached_fraction"]) == (3, 1.05, 0.2)
    assert (run["goodput"], run["output_tokens_per_second"], run["failures"]) == (0.1, 1.7, 1)


def test_a_timeout_counts_in_the_tail():
    good = Timing(due=0, first_token=1, end=1, prompt_tokens=9, output_tokens=1)
    timed_out = Timing(due=0, end=7, error="x", timed_out=True)
    run = summarize([good, timed_out], ttft_limit=2, tpot_limit=1)
    assert (run["ttft"]["max"], run["failures"], run["timeouts"]) == (7, 1, 1)


def test_a_lead_over_a_server_that_timed_out_is_a_lower_bound(capsys):
    def run(name, timing):
        settings = {"workload": "paper", "rate": 2, "headline": "ttft.p99", "hardware_limit": 1}
        return {"name": name, **settings, **summarize([timing], ttft_limit=5, tpot_limit=1)}

    ours = run("ours", Timing(due=0, first_token=2, end=2))
    slow = run("slow", Timing(due=0, end=8, error="x", timed_out=True))
    broken = run("broken", Timing(due=0, end=1, error="x"))
    print_headlines([ours, slow, broken])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "paper" in line)
    cells = [cell.strip() for cell in row.split("|")[1:-1]]
    assert cells == ["paper at 2/s", "P99 TTFT, s", "2, 50%", "over 8, 12%", "-", "1", "over 4.00"]
