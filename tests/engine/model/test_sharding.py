"""What follows from a block's table of tensors."""

from dataclasses import replace

import pytest

from klpm.engine import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.model.blocks.mlp import GatedMlp
from klpm.engine.model.sharding import Shard
from klpm.engine.model.tensors import Axis, Linear, Module, Norm
from support.oracle import load_oracle


class Unsplit(GatedMlp):
    def tensors(self, hidden):
        return {"only": Linear({Module("mlp.only", "ffn_only"): hidden}, hidden)}


class NormedInside(GatedMlp):
    def tensors(self, hidden):
        norm = Norm(Module("mlp.norm", "ffn_sub_norm"), Axis(self.width, split="uneven"))
        return super().tensors(hidden) | {"norm": norm}


@pytest.mark.parametrize("block", [Unsplit, NormedInside])
def test_a_block_whose_ranks_would_not_add_up_is_refused(tiny_model, block):
    config = load_config(tiny_model)
    layers = tuple(replace(layer, feed_forward=block(width=160)) for layer in config.layers)
    Shard.of(replace(config, layers=layers), size=1)
    with pytest.raises(StartupError, match=f"{block.__name__} blocks cannot be split"):
        Shard.of(replace(config, layers=layers), size=2)


def test_the_ranks_count_the_matrices_that_transformers_has(tiny_model):
    config, weights = load_config(tiny_model), load_oracle(tiny_model).parameters()
    counts = [Shard.of(config, rank, 2).count_parameters(config) for rank in range(2)]
    assert sum(counts) == sum(weight.numel() for weight in weights if weight.ndim == 2)
