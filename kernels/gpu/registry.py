"""Every Triton kernel, by name."""

from types import MappingProxyType

from klpm.kernels.gpu.attention import attend, merge
from klpm.kernels.gpu.edit import edit_logits
from klpm.kernels.gpu.rowwise import add_rms_norm, rope_store, swiglu
from klpm.kernels.gpu.sample import sample

KERNELS = MappingProxyType(
    {k.__name__: k for k in (attend, merge, add_rms_norm, rope_store, swiglu, edit_logits, sample)}
)
