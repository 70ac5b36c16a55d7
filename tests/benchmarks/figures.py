"""Takes a table of docs/performance.md: starts klpm and the peers, and has them take turns.

    PYTHONPATH=tests python tests/benchmarks/figures.py TABLE LLAMA_CPP IK_LLAMA_CPP FOLDER TEXT

The peers' checkouts have build/bin/llama-server. FOLDER keeps the model files and the results.
It must hold granite.gguf, a Q4_K_M file of Granite 3.1 1B-A400M. TEXT is WikiText-2's test split.
"""

import argparse
import json
import random
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median

import psutil

from klpm.scripts.bench.client import Job, Target
from klpm.scripts.bench.results import summarize
from klpm.scripts.output import new_figure
from support.demo import fetch_demo_gguf
from support.server import SERVE, wait_until

HERE = Path(__file__).parent
KLPM = Path(sys.executable).with_name("klpm")
MADE = {
    "Llama-3.2-1B": ["Q4_K_M"],
    "Qwen3.5-0.8B": ["Q4_K_M"],
    "Gemma-4-E2B": ["Q4_K_M"],
    "Qwen3-30B-A3B": ["Q4_K_M", "--layers=12"],
    "gpt-oss-20b": ["MXFP4_MOE", "--layers=8"],
}
PEERS = ("ik_llama.cpp", "ik_llama.cpp -rtr", "llama.cpp -fa on")
FOR_SHORT_DECODES = "ik_llama.cpp -rtr -fa off"
SMALL_CACHE = "ik_llama.cpp -ctk q8_0 -ctv q8_0"
REPACKED_SMALL_CACHE = f"{SMALL_CACHE} -rtr"
LARGE_FILE_GB = 4
"""With a larger file, only three peers fit beside klpm in 24 GB."""
POLICIES = {
    "FCFS": "--k 1 --eviction lru",
    "LPM": "--k inf --ties random --eviction lru",
    "k2": "--k 2 --eviction lru",
    "k4": "--k 4 --eviction lru",
    "default": "",
}


class Bench:
    def __init__(self, arguments):
        self.arguments, self.folder = arguments, arguments.folder

    def file(self, model):
        if model == "demo":
            return fetch_demo_gguf()
        file = self.folder / f"{model}.gguf"
        if model in MADE and not file.exists():
            quantization, *flags = MADE[model]
            self.script("make_gguf.py", model, quantization, self.arguments.llama_cpp, file, *flags)
        return file

    def script(self, name, *arguments):
        subprocess.run([sys.executable, HERE / name, *map(str, arguments)], check=True)

    def commands(self, model, peer_flags="-c 8192 -np 1", peers=PEERS):
        """`peers` are the table's own, which --peers replaces."""
        file, checkouts = self.file(model), {"ik_llama.cpp": self.arguments.ik_llama_cpp}
        flags = "--speculation off --kv-cache-tokens 16384 --max-model-len 8192"
        commands = {"klpm": [*SERVE, file, *flags.split()]}
        for peer in self.arguments.peers or peers:
            name, *own = peer.split()
            program = checkouts.get(name, self.arguments.llama_cpp) / "build/bin/llama-server"
            common = ["-t", str(psutil.cpu_count()), "--log-disable"]
            commands[peer] = [program, "-m", file, *common, *peer_flags.split(), *own]
        return commands

    def serve(self, name, urls, *flags):
        """Returns the runs of `klpm bench serve`."""
        output = self.folder / f"{name}.json"
        command = [KLPM, "bench", "serve", "--rounds", self.arguments.rounds, "--output", output]
        command += ["--timeout", 90]  # A peer may leave a request unanswered.
        subprocess.run([*map(str, [*command, *flags]), "--url", *urls], check=True)
        return json.loads(output.read_text())["runs"]


@contextmanager
def serving(commands):
    """Yields NAME=URL for each. Prints how long it took to start, and its resident memory."""
    with ExitStack() as stack:
        urls = []
        for name, command in commands.items():
            with socket.create_server(("127.0.0.1", 0)) as free:
                port = free.getsockname()[1]
            began, url = time.monotonic(), f"http://127.0.0.1:{port}"
            command = [*command, "--host", "127.0.0.1", "--port", str(port)]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(psutil.Popen(command, **quiet))
            stack.callback(process.terminate)
            wait_until(lambda url=url: is_up(url), 120)
            memory = sum(each.memory_info().rss for each in [process, *process.children(True)])
            print(f"{name}: {time.monotonic() - began:.1f} s, {memory / 1e9:.2f} GB", flush=True)
            urls.append(f"{name}={url}")
        yield urls


def is_up(url):
    with suppress(OSError), urllib.request.urlopen(f"{url}/health"):
        return True


def short(bench):
    for model in bench.arguments.models:
        size, peers = bench.file(model).stat().st_size / 1e9, [*PEERS, FOR_SHORT_DECODES]
        print(f"{model}: {size:.2f} GB")
        if size > LARGE_FILE_GB:
            peers.remove("ik_llama.cpp -rtr")
        flags = ["--workload", "prefill", "decode", "--prompt-tokens", 512]
        flags += ["--corpus", bench.arguments.text] if model == "granite" else []
        with serving(bench.commands(model, "-c 4096 -np 1", peers)) as urls:
            bench.serve(f"short {model}", urls, *flags)


def long(bench):
    """Every round builds on one prefix, since the peers are slow to compute it."""
    prefix, runs = random_ids(7000), []
    with serving(bench.commands("demo", peers=[*PEERS, SMALL_CACHE, REPACKED_SMALL_CACHE])) as urls:
        targets = [Target(*url.split("="), model=None, api_key=None, timeout=600) for url in urls]
        for target in targets:
            target.run([Job(0, prefix, max_tokens=1)])
        for _ in range(bench.arguments.rounds):
            for workload, new, output in (("prefill", 512, 1), ("decode", 1, 64)):
                job = Job(0, prefix + random_ids(new), output)
                for target in targets:
                    run = summarize(target.run([job]), 0, 0, uncounted_tokens=len(prefix))
                    runs.append({"name": target.name, "workload": workload, **run})
    (bench.folder / "long.json").write_text(json.dumps({"runs": runs}))
    print(*(speeds_of(runs, figure) for figure in ("prompt", "output")), sep="\n")


def random_ids(count):
    return random.choices(range(1000, 30_000), k=count)


def shared(bench):
    """llama.cpp has a slot for each request. ik_llama.cpp is faster with one for all."""
    for model in ("demo", "granite"):
        text = ["--corpus", bench.arguments.text] if model == "granite" else []
        flags = f"-c 4096 -np 1 --slot-save-path {bench.folder}/"
        slots = f"-c {32 * (3328 if text else 2304)} -np 32"
        peers = ["ik_llama.cpp -rtr", REPACKED_SMALL_CACHE, f"llama.cpp -fa on {slots}"]
        with serving(bench.commands(model, flags, peers)) as urls:
            print(model, *urls, flush=True)
            addresses = [url.partition("=")[2] for url in urls]
            bench.script("warm_slots.py", *addresses, *text, "--rounds", bench.arguments.rounds)


def agents(bench):
    """The peers are fastest with one slot, from which they swap conversations out to memory."""
    peers = ["ik_llama.cpp", SMALL_CACHE, REPACKED_SMALL_CACHE, "llama.cpp -fa on"]
    with serving(bench.commands("demo", peers=peers)) as urls:
        bench.serve("agents", urls, "--workload", "agents")


def reuse(bench):
    template = bench.arguments.llama_cpp / "models/templates/Qwen3.5-4B.jinja"
    flags = f"-c 16384 --jinja --chat-template-file {template}"
    commands = bench.commands("Qwen3.5-0.8B", flags, ["ik_llama.cpp", "llama.cpp -fa on"])
    commands["klpm"] += ["--chat-template", template]
    with serving(commands) as urls:
        bench.script("reuse.py", *urls)


def speculation(bench):
    for model in ("demo", "granite"):
        print(model, flush=True)
        commands = bench.commands(model, peers=["llama.cpp -fa off --spec-type ngram-mod"])
        off = commands.pop("klpm")
        with serving({"on": [*off, "--speculation", "auto"], "off": off, **commands}) as urls:
            bench.script("speculation.py", *urls)


def paper(bench):
    """The cache holds about a third of the users' prefixes. The rates follow the uncached speed."""
    server = [*SERVE, fetch_demo_gguf(), "--kv-cache-tokens", "8192"]
    with serving({name: server + flags.split() for name, flags in POLICIES.items()}) as urls:
        runs = bench.serve("speed", urls[:1], "--workload", "prefill")
        capacity = median(run["prompt_tokens_per_second"] for run in runs) / 1024
        rates = [round(load * capacity, 1) for load in (1.5, 2.2)]
        flags = ["--requests", 96, "--user-tokens", 896, "--doc-tokens", 128, "--rate", *rates]
        bench.serve("paper", urls, *flags, "--plot", bench.folder / "paper-live.png")


def picture(bench):
    """Draws the leads of the tables `short` and `long`, from their saved results."""
    files = {model: f"short {model}" for model in ("demo", "granite", *MADE)}
    files["demo, after 7,000 tokens"] = "long"
    figures = {"Reading a prompt": "prompt", "Writing a reply": "output"}
    title = "klpm's speed over the better of llama.cpp and ik_llama.cpp, on two cores"
    with new_figure(bench.folder / "lead.png", title, columns=2) as panels:
        for panel, (label, figure) in zip(panels, figures.items(), strict=True):
            leads = [lead(bench.folder / f"{name}.json", figure) for name in files.values()]
            panel.bar_label(panel.barh(list(files), leads), fmt="%.1f", padding=2)
            panel.axvline(1, color="black", linewidth=1)
            panel.set(title=label, xlim=(0, 1.15 * max(leads)))
            panel.invert_yaxis()
        panels[1].set_yticklabels([])


def lead(file, figure):
    speeds = speeds_of(json.loads(file.read_text())["runs"], figure)
    return median(speeds.pop("klpm")) / max(map(median, speeds.values()))


def speeds_of(runs, figure):
    """Returns each server's prompt or output tokens per second, round by round."""
    speeds = {}
    for run in runs:
        assert not run["failures"], (run["name"], run["errors"])
        if ("decode" in run["workload"]) == (figure == "output"):
            speeds.setdefault(run["name"], []).append(round(run[f"{figure}_tokens_per_second"], 1))
    return speeds


def main():
    tables = (short, long, shared, agents, reuse, speculation, paper, picture)
    tables = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    for name in ("llama_cpp", "ik_llama_cpp", "folder", "text"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--models", nargs="+", default=["demo", "granite", *MADE])
    parser.add_argument("--peers", nargs="+", help="in place of the table's, each with its flags")
    arguments = parser.parse_args()
    tables[arguments.table](Bench(arguments))


if __name__ == "__main__":
    main()
