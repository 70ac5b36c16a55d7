"""How a gate and an up projection join: the rule that the backends share. Needs no torch.

    silu           gate * sigmoid(gate) * up
    gelu           gelu(gate) * up, in the tanh approximation
    clamped_silu   gate * sigmoid(SHARPNESS * gate) * (up + 1), where the gate is cut off at LIMIT,
                   and the up projection at -LIMIT and LIMIT

Private: may change in any release.
"""

from typing import Literal

Activation = Literal["silu", "gelu", "clamped_silu"]
"""In the order of `Activation` in cpu/csrc/vector_math.h, which repeats the constants."""
SHARPNESS, LIMIT = 1.702, 7.0
