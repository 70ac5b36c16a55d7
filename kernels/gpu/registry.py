"""Every Triton kernel, by name."""

from types import MappingProxyType

from klpm.kernels.gpu.attention import attend, merge
from klpm.kernels.gpu.edit import edit_logits
from klpm.kernels.gpu.integer_cache import spread_queries, store_rounded
from klpm.kernels.gpu.quantized import expand_rows, float8_matmul, quantized_matmul, round_to_float8
from klpm.kernels.gpu.rowwise import add_rms_norm, apply_gate, rope_store
from klpm.kernels.gpu.sample import sample

_ALL = (
    *(attend, merge, add_rms_norm, rope_store, apply_gate, edit_logits, sample),
    *(store_rounded, spread_queries),
    *(quantized_matmul, expand_rows, round_to_float8, float8_matmul),
)
KERNELS = MappingProxyType({kernel.__name__: kernel for kernel in _ALL})
