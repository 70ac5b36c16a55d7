"""Sends SIGKILL to engines while they write their disk cache. No later reply may differ."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.families import FAMILY_SHAPES
from support.kills import survive_kills
from support.models import save_tiny_llama
from support.stored import always_load


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--family", choices=FAMILY_SHAPES, help="such as qwen3.5-moe")
    parser.add_argument("--files", type=int, default=3, help="an engine dies within so many")
    arguments = parser.parse_args()
    kills, shape = arguments.kills, FAMILY_SHAPES.get(arguments.family, {})
    torch.set_num_threads(1)
    with TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        always_load(patch)
        model = save_tiny_llama(Path(scratch, "model"), **shape)
        counts = survive_kills(model, Path(scratch, "cache"), range(kills), arguments.files)
    assert counts["restarts with a hit"], "nothing was loaded, so nothing was checked"
    print(f"No reply differed after {kills} kills: {dict(counts)}")


if __name__ == "__main__":
    main()
