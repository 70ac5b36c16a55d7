"""Host time per step of this checkout and of another, in turns, on the stand-in GPU's driver.

    python tests/benchmarks/host_time.py OTHER_CHECKOUT

Each runs the last four rows of its own `klpm bench host`, but with Triton's real launcher. The
driver discards each launch. The other checkout needs no build.
"""

import argparse
import importlib.machinery
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

HERE = Path(__file__).resolve().parents[2]
FOLDERS = ("engine", "kernels", "server", "scripts")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--steps", type=int, default=48, help="timed in each round")
    parser.add_argument("--layers", type=int, default=32, help="1 leaves out most launches")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        time_rows_on_demand(arguments.other.resolve(), arguments.steps, arguments.layers)
    elif not (arguments.other / "scripts" / "bench" / "hollow_engine.py").is_file():
        parser.error(f"{arguments.other} is not a checkout of klpm's second release or later")
    else:
        compare(arguments)


def compare(arguments):
    flags = ["--worker", f"--steps={arguments.steps}", f"--layers={arguments.layers}"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, __file__, tree, *flags], env=environment, **pipes)
            )
            for tree in (arguments.other, HERE)
        ]
        names, _ = [answer(worker).split("\t") for worker in workers]
        times = {(name, worker): [] for name in names for worker in workers}
        for _ in range(arguments.rounds):
            for (name, worker), measured in times.items():
                print(name, file=worker.stdin)
                measured.append(float(answer(worker)))

    print(f"Milliseconds of CPU time per step: median (range) of {arguments.rounds} rounds\n")
    print("| Step | Other | This | Other / this |\n|---|---|---|---|")
    for name in names:
        other, this = (times[name, worker] for worker in workers)
        print(f"| {name} | {summary(other)} | {summary(this)} | {ratio(other, this):.1f} |")
    plain, penalized = names[-2:]
    other, this = (ratio(times[penalized, worker], times[plain, worker]) for worker in workers)
    print(f"| With a penalty / with none | {other:.2f} | {this:.2f} | |")


def answer(worker):
    return worker.stdout.readline().strip() or sys.exit("a worker failed")


def summary(times):
    return f"{statistics.median(times):.2f} ({min(times):.2f} to {max(times):.2f})"


def ratio(first, second):
    """The median of each round's ratio, since the machine's speed drifts."""
    return statistics.median(one / other for one, other in zip(first, second, strict=True))


def time_rows_on_demand(tree, steps, layers):
    """Prints the rows' names, and then a time for each name that it reads."""
    with tempfile.TemporaryDirectory() as links:
        import_klpm_from(tree, Path(links))
        sys.path.insert(0, str(HERE / "tests"))
        from klpm.kernels.gpu.launch import on_gpu
        from klpm.scripts.bench import hollow_engine, host
        from standin.device import triton_device

        traffic = host.Traffic(streams=256, context=2048, steps=steps)
        with triton_device(90, executes=False):
            if hasattr(hollow_engine, "_drop_launch"):
                hollow_engine._drop_launch, hollow_engine._LAYERS = on_gpu, layers
                running = traffic.engine(on_gpu=False)
            else:  # The second release takes both as arguments.
                running = traffic.engine(on_gpu, layers)
            with running as engine:
                for row in traffic.rows():  # Compiles the kernels, while the other worker does too.
                    host.Traffic(streams=256, context=32, steps=1).milliseconds(engine, row)
                print(*traffic.rows(), sep="\t", flush=True)
                for line in sys.stdin:
                    print(traffic.milliseconds(engine, line.strip()), flush=True)


def import_klpm_from(tree, links):
    """Makes `import klpm` find that checkout, and not the installed one."""
    for folder in FOLDERS:
        (links / folder).symlink_to(tree / folder)
    package = importlib.machinery.ModuleSpec("klpm", loader=None, is_package=True)
    package.submodule_search_locations = [str(links)]
    sys.modules["klpm"] = importlib.util.module_from_spec(package)
    engine = importlib.import_module("klpm.engine")
    assert Path(engine.__file__).resolve().is_relative_to(tree)


if __name__ == "__main__":
    main()
