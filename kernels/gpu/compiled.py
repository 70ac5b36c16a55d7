"""Launches kernels that Triton has compiled, without asking it each time which one fits.

Triton's usual launch binds the arguments, works out what they specialise and looks up the result,
which costs more than the launch itself. Here the first launch of each kind is the usual one, and
later ones go to the kernel that it returned. Two launches are of one kind if their tensors agree in
type and alignment and all their other arguments are equal. That is stricter than Triton, so it does
not matter which integers a version of Triton treats specially.
"""

from typing import Any, NamedTuple

from torch import Tensor

_ALIGNMENT_BYTES = 16
_KNOWN_ASSUMPTION = ("tt.divisibility", _ALIGNMENT_BYTES)
_MAX_KINDS = 8192
"""An integer argument that keeps changing must not fill the memory."""


_Kind = tuple[object, ...]


class _Ready(NamedTuple):
    compiled: Any
    parameters: tuple[str, ...]
    """In the order that the compiled kernel takes them. Options such as `num_warps` are not."""


class CompiledLaunches:
    def __init__(self, driver: Any) -> None:
        self._driver = driver
        self._ready: dict[_Kind, _Ready | None] = {}
        """None for a kind that must take the usual launch."""

    def launch(self, kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        device = self._driver.get_current_device()
        traits = [
            (value.dtype, value.data_ptr() % _ALIGNMENT_BYTES)
            if isinstance(value, Tensor)
            else (type(value), value)  # Python takes 1, 1.0 and True for equal. Triton does not.
            for value in arguments.values()
        ]
        kind = (kernel.fn, device, *arguments, *traits)
        try:
            ready = self._ready[kind]
        except KeyError:
            self._remember(kind, kernel, kernel[grid](**arguments), arguments)
            return
        except TypeError:  # An argument cannot be hashed.
            ready = None
        if ready is None:
            kernel[grid](**arguments)
            return
        values = [arguments[name] for name in ready.parameters]
        three_sizes = (*grid, 1, 1)[:3]
        try:
            ready.compiled[three_sizes](*values, stream=self._driver.get_current_stream(device))
        except TypeError:  # This Triton wants other arguments, and has launched nothing.
            self._ready[kind] = None
            kernel[grid](**arguments)

    def _remember(self, kind: _Kind, kernel: Any, compiled: Any, arguments: dict[str, Any]) -> None:
        if any(isinstance(value, tuple) for value in arguments.values()):
            return  # It may hold tensors, which a kind neither describes nor should keep alive.
        if len(self._ready) == _MAX_KINDS:
            self._ready.clear()
        try:
            parameters = tuple(compiled.src.signature)
            takes_them_all = parameters == tuple(kernel.arg_names)
            assumptions = {tuple(pair) for pairs in compiled.src.attrs.values() for pair in pairs}
        except (AttributeError, TypeError):  # This Triton describes its kernels in another way.
            self._ready[kind] = None
            return
        # A kind shows no more than alignment. AMD's kernels may also assume a tensor's size.
        fits_the_kind = assumptions <= {_KNOWN_ASSUMPTION}
        is_usable = takes_them_all and fits_the_kind and arguments.keys() >= set(parameters)
        self._ready[kind] = _Ready(compiled, parameters) if is_usable else None
