"""A strict model of a CUDA graph.

A capture computes nothing: it notes each launch and torch operation with the addresses and
arguments that it has then. A replay repeats those, and runs none of the captured Python code.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from standin.errors import CaptureError
from standin.memory import POISON

_HOST_FUNCTIONS = frozenset(
    {"cpu", "cuda", "numpy", "tolist", "item", "pin_memory", "tensor", "as_tensor", "__array__"}
)
_INDEXING = frozenset({"index", "index_put", "index_put_", "_index_put_impl_"})


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _memory_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class Graph:
    """Stands in for `torch.cuda.CUDAGraph`."""

    def __init__(self) -> None:
        self.nodes: list[Callable[[], object]] = []
        self.replays = 0
        self._owned: dict[int, torch.UntypedStorage] = {}
        """Memory that was allocated during the capture lives as long as the graph."""
        self._borrowed: list[StorageWeakRef] = []
        """Other memory does not, and the caller has to keep it."""

    @contextmanager
    def capturing(self) -> Iterator[None]:
        operations = _OperationRecorder(self)
        try:
            with _HostGuard(), operations:
                yield
        finally:
            operations.undo()
            for storage in self._owned.values():
                storage.fill_(POISON)

    def replay(self) -> None:
        if any(storage.expired() for storage in self._borrowed):
            raise CaptureError("the graph uses a tensor that has been freed since the capture")
        self.replays += 1
        with torch.inference_mode():
            for node in self.nodes:
                node()

    def own(self, tensor: Tensor) -> None:
        self._owned[_memory_of(tensor)] = tensor.untyped_storage()

    def use(self, tensor: Tensor) -> None:
        if tensor.numel() and _memory_of(tensor) not in self._owned:
            self._borrowed.append(StorageWeakRef(tensor.untyped_storage()))

    def by_address(self, tensor: Tensor) -> Tensor:
        """A tensor on the same addresses, which does not keep them allocated."""
        if not tensor.numel():
            return torch.empty_like(tensor)
        self.use(tensor)
        memory = (ctypes.c_uint8 * tensor.untyped_storage().nbytes()).from_address(
            _memory_of(tensor)
        )
        storage = torch.frombuffer(memory, dtype=torch.uint8).untyped_storage()
        alias = torch.empty(0, dtype=tensor.dtype)
        return alias.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


class _HostGuard(TorchFunctionMode):
    """All tensors are on the CPU here, so a host copy is known by the call that asks for it."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        names_device = any(isinstance(x, torch.device | str) for x in (*args, *kwargs.values()))
        if name in _HOST_FUNCTIONS or kwargs.get("non_blocking") or (name == "to" and names_device):
            raise CaptureError(f"{name}() copies to or from the host during a capture")
        return function(*args, **kwargs)


class _OperationRecorder(TorchDispatchMode):
    """Operations do run, which gives their results' shapes. Their effects are undone afterwards."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph = graph
        self._overwritten: list[tuple[Tensor, Tensor]] = []

    def undo(self) -> None:
        with torch.inference_mode():
            for tensor, before in reversed(self._overwritten):
                tensor.copy_(before)
        self._overwritten.clear()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None):
        kwargs, graph = kwargs or {}, self._graph
        _refuse_host_work(operation, args)
        written = _written_by(operation, args, kwargs)
        self._overwritten += [(x.detach(), x.clone()) for x in written if x.numel()]
        result = operation(*args, **kwargs)

        inputs = {_memory_of(tensor) for tensor in _tensors((args, kwargs))}
        is_new = [_memory_of(tensor) not in inputs for tensor in _tensors(result)]
        if operation is torch.ops.aten.lift_fresh.default:
            # A Python number on its way into an operation. It must outlive the capture.
            graph.nodes.append(lambda: result)
        if not written and not any(is_new):
            return result  # A view.
        outputs = [x.detach() for x, new in zip(_tensors(result), is_new, strict=True) if new]
        for tensor in outputs:
            graph.own(tensor)
        fixed_args, fixed_kwargs = tree_map_only(Tensor, graph.by_address, (args, kwargs))

        def repeat() -> None:
            results = _tensors(operation(*fixed_args, **fixed_kwargs))
            fresh = [x for x, new in zip(results, is_new, strict=True) if new]
            for output, value in zip(outputs, fresh, strict=True):
                output.copy_(value)

        if "empty" not in operation.__name__:
            graph.nodes.append(repeat)
        return result


def _written_by(operation: Any, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    if torch.Tag.inplace_view in operation.tags:
        return []
    parameters = operation._schema.arguments
    given = dict(zip((parameter.name for parameter in parameters), args, strict=False)) | kwargs
    return _tensors([given.get(parameter.name) for parameter in parameters if parameter.is_write])


def _refuse_host_work(operation: Any, args: Any) -> None:
    name = operation.overloadpacket.__name__
    if name == "lift_fresh" and args[0].ndim:
        raise CaptureError("a tensor is made from host data during a capture")
    if name in _INDEXING:
        waits = any(index.dtype == torch.bool for index in _tensors(args[1]))
    else:
        tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        waits = name in ("item", "is_nonzero") or bool(tags & set(operation.tags))
    if waits:
        raise CaptureError(f"{name} synchronizes with the host during a capture")
