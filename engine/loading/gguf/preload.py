"""Repacks a quantized GGUF file's matrices in a thread, while torch is imported. Needs no torch.

It is a guess that the native CPU kernels will run the file. A wrong guess costs only time, and so
does an error: the loader repacks whatever is missing, meets the same error, and reports it.
"""

from collections import deque
from contextlib import suppress
from pathlib import Path
from threading import Thread

from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.header import gguf_parts, read_gguf_header
from klpm.engine.loading.gguf.tensors import GgufTensors
from klpm.engine.machine import available_memory, is_surely_cpu
from klpm.engine.options import EngineOptions
from klpm.kernels.cpu.repack import Panels, Repacker

_SPARE_BYTES = 2**30
"""For torch and the tokenizer, which load at the same time."""


class Preload:
    def __init__(self, path: Path) -> None:
        header = read_gguf_header(path)
        self.config = load_config(path, header)
        self._tensors = GgufTensors(path, self.config, header)
        self._repacker = Repacker()
        self._pending = deque(self._tensors.quantized_matrices())
        self._panels: dict[str, Panels] = {}
        self._thread = Thread(target=self._repack_pending, name="preload", daemon=True)
        self._thread.start()

    def finish(self) -> dict[str, Panels]:
        """Helps with the rest, and hands over whole matrices by their Hugging Face names."""
        self._repack_pending()
        self._thread.join()
        panels, self._panels = self._panels, {}
        del self._repacker  # Its arena would keep the last region of memory alive.
        return panels

    def discard(self) -> None:
        self._pending.clear()
        self.finish()

    def _repack_pending(self) -> None:
        with suppress(Exception):  # Also the IndexError that says that nothing is left.
            while True:
                name, shape = self._pending.popleft()
                self._panels[name] = self._repacker.repack(self._tensors.map(name, shape))


def start_preload(path: str, options: EngineOptions) -> Preload | None:
    """None if the result is unlikely to be used, or if anything is wrong."""
    file = Path(path)
    with suppress(Exception):
        if file.is_file() and _is_likely_native(options) and _fits_in_memory(file):
            return Preload(file)
    return None


def _is_likely_native(options: EngineOptions) -> bool:
    """Whether one rank will run the weights as they are stored, on the native CPU kernels."""
    as_stored = options.has_real_weights and options.dtype == "auto" and not options.quantization
    is_alone = options.tensor_parallel_size in (None, 1)
    on_cpu = is_surely_cpu(options.device)
    return as_stored and is_alone and on_cpu and options.backend in ("auto", "cpu")


def _fits_in_memory(file: Path) -> bool:
    # Twice the file, since the rare types grow when they are repacked.
    size = sum(part.stat().st_size for part in gguf_parts(file))
    return 2 * size + _SPARE_BYTES < available_memory()
