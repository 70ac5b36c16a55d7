"""Each family against transformers, on tiny random weights.

KLPM_TEST_ALL_FAMILIES=1 runs every family on the slow paths too: interpreted Triton and two ranks.
"""

import copy
import os
import random

import pytest

from klpm.engine import LLM
from support.backends import NATIVE, TRITON
from support.families import FAMILY_SHAPES, WINDOW
from support.models import save_tiny_llama
from support.oracle import assert_matches, load_oracle

BACKENDS = ["reference", "cpu"] if NATIVE else ["reference"]
ON_SLOW_PATHS = list(FAMILY_SHAPES) if os.environ.get("KLPM_TEST_ALL_FAMILIES") else ["gemma3"]
OPTIONS = {"dtype": "float32", "kv_cache_tokens": 512}


def tokens(count, seed):
    return random.Random(seed).choices(range(4, 300), k=count)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folders = {}

    def save(name):
        if name not in folders:
            shape = copy.deepcopy(FAMILY_SHAPES[name])
            folders[name] = save_tiny_llama(tmp_path_factory.mktemp(name), **shape)
        return folders[name]

    return save


def check_cold_hit_and_chunked(folder, **options):
    """The first prompt fills one step exactly, and the last takes several."""
    oracle, prompt = load_oracle(folder), tokens(4 * WINDOW, 0)
    with LLM(folder, max_num_batched_tokens=len(prompt), **OPTIONS | options) as llm:
        (cold,) = assert_matches(llm, oracle, [prompt], 2)
        (hit,) = assert_matches(llm, oracle, [prompt], 2)
        assert (cold.num_cached_tokens, hit.num_cached_tokens) == (0, len(prompt) - 1)
        siblings = [prompt + tokens(own, own) for own in (1, WINDOW + 3)]
        assert_matches(llm, oracle, [*siblings, tokens(7 * WINDOW, 5)], 3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", FAMILY_SHAPES)
def test_each_family_matches(saved, name, backend):
    check_cold_hit_and_chunked(saved(name), backend=backend)


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize("name", ON_SLOW_PATHS)
def test_on_triton(saved, name, backend):
    check_cold_hit_and_chunked(saved(name), backend=backend)


@pytest.mark.parametrize("name", sorted({*ON_SLOW_PATHS, "phi4-mini"}))
def test_on_two_ranks(saved, name):
    check_cold_hit_and_chunked(saved(name), tensor_parallel_size=2)
