"""Every engine option, declared once for the command line and for `LLM(...)`."""

import math
import os
from dataclasses import dataclass, fields
from typing import Literal, get_args, get_origin

from klpm.engine.errors import StartupError

Policy = Literal["klpm", "fcfs", "lpm", "hrrn"]
CPU_TOKEN_BUDGET, GPU_TOKEN_BUDGET = 512, 4096
DEFAULT_DISK_CACHE_GIB = 20

K = int | Literal["inf", "auto"]


@dataclass(frozen=True, kw_only=True)
class SchedulerOptions:
    scheduling_policy: Policy = "klpm"
    """Which waiting request runs next. klpm mixes the oldest with the longest cached prefix (see
    --k), fcfs takes the oldest, lpm the longest cached prefix, and hrrn the highest ratio of
    waiting time to uncached tokens."""
    k: K | None = None
    """Admit the oldest request, then k-1 with the longest cached prefix, and repeat. auto adapts
    to the traffic. Default: auto."""
    ties: Literal["oldest", "random"] = "oldest"
    """Which request goes first when cached prefixes are equally long. random needs a fixed k."""
    eviction: Literal["lru", "queue"] = "queue"
    """Which cached pages are dropped first. lru drops the least recently used. queue does too, but
    keeps to the last what waiting requests need."""
    kv_cache_tokens: int | None = None
    """Size of the KV cache in tokens. Default: from the memory that is available."""
    block_size: int = 16
    """Tokens in a page, the unit of caching."""
    max_num_seqs: int = 256
    """Most requests that run at once."""
    max_num_batched_tokens: int | None = None
    """Most tokens computed in one step. While others wait, a long prompt may get fewer. Default:
    512 on a CPU, or up to 2048 for a model with many experts, and 4096 on a GPU."""
    enable_prefix_caching: bool = True
    """Reuse the KV cache of earlier requests that start with the same tokens."""
    seed: int = 0
    """Seeds whatever is random, such as dummy weights and requests that bring no seed."""

    @property
    def cycle_length(self) -> float | None:
        """The fixed k of the paper's Algorithm 1, or None if the policy has no fixed k."""
        if self.scheduling_policy != "klpm":
            return {"fcfs": 1, "lpm": math.inf}.get(self.scheduling_policy)
        return None if self.k is None or self.k == "auto" else float(self.k)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if get_origin(field.type) is Literal and value not in get_args(field.type):
                choices = ", ".join(get_args(field.type))
                raise StartupError(f"{flag(field.name)} must be one of {choices}, not {value!r}")
        self._require_positive(
            "kv_cache_tokens", "block_size", "max_num_seqs", "max_num_batched_tokens"
        )
        if self.k not in ("inf", "auto", math.inf):
            self._require_positive("k")
        if self.k is not None and self.scheduling_policy != "klpm":
            raise StartupError(f"--k needs --scheduling-policy klpm, not {self.scheduling_policy}")
        if self.ties == "random" and not self.cycle_length:
            raise StartupError("--ties random needs a fixed --k, or --scheduling-policy lpm")
        if self.kv_cache_tokens is not None and self.kv_cache_tokens < self.block_size:
            raise StartupError(f"--kv-cache-tokens must be at least one page ({self.block_size})")

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and (type(value) is not int or value < 1):
                raise StartupError(f"{flag(name)} must be a positive integer, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class EngineOptions(SchedulerOptions):
    device: str = "auto"
    """auto, cpu, cuda or cuda:N."""
    dtype: Literal["auto", "bfloat16", "float16", "float32"] = "auto"
    """Type of the weights and the KV cache. auto keeps quantized weights as they are on a CPU, and
    is otherwise the checkpoint's 16-bit type, or bfloat16."""
    quantization: Literal["int8"] | None = None
    """Round 16-bit weights to 8 bits while they load. Quantized checkpoints need no flag."""
    kv_cache_dtype: Literal["auto", "int8"] = "auto"
    """auto is 16 bits, or float32 with that --dtype. int8 holds nearly twice as many tokens."""
    state_cache_gib: float | None = None
    """GiB, over all ranks, for a hybrid model's states or for the KV of sliding windows. Default: a
    share of the memory for the cache."""
    kv_disk_cache: str | None = None
    """A folder in which computed prefixes outlast eviction and restarts. It reveals prompts."""
    kv_disk_cache_gib: float | None = None
    """The most that the folder's cache files may take together. Default: 20."""
    kv_offloading_size: float | None = None
    """On a GPU: GiB of pinned host memory, over all ranks, in which prefixes outlast eviction."""
    backend: Literal["auto", "triton", "cpu", "reference"] = "auto"
    """Which kernels run. auto takes the fastest that works here."""
    load_format: Literal["auto", "dummy"] = "auto"
    """dummy makes random weights from the config alone."""
    max_model_len: int | None = None
    """Most tokens in a prompt and its reply together. Default: the model's context."""
    gpu_memory_utilization: float | None = None
    """Share of each GPU's memory for weights, activations and the KV cache. Default: 0.9."""
    tensor_parallel_size: int | None = None
    """Split the model over this many processes, one for each GPU. Default: 1, or under torchrun
    all its processes."""
    speculation: Literal["auto", "off"] = "auto"
    """auto guesses the next tokens from earlier text and checks several in one step, when that
    saves time."""
    enforce_eager: bool = False
    """Do not record steps as graphs (CUDA graphs on a GPU) to replay them."""
    chat_template: str | None = None
    """A Jinja file, or the template itself, to use instead of the model's."""
    tokenizer: str | None = None
    """A folder, a .gguf file or a hub id whose tokenizer and chat template replace the model's."""
    generation_config: str = "auto"
    """Where the default sampling settings come from: auto for the model's generation_config.json,
    a folder that holds another, or vllm for none."""
    download_dir: str | None = None
    """Where downloads from the hub are kept. Default: Hugging Face's cache."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("max_model_len", "tensor_parallel_size")
        self._check_sizes()
        self._check_tiers()
        if self.quantization not in (None, "int8"):
            raise StartupError(
                f"--quantization must be int8, not {self.quantization!r}; "
                "a quantized checkpoint is recognized without it"
            )
        if (share := self.gpu_memory_utilization) is not None:
            if not (isinstance(share, int | float) and 0 < share <= 1):
                raise StartupError("--gpu-memory-utilization must be over 0 and at most 1")
            if self.kv_cache_tokens is not None:
                raise StartupError("give --gpu-memory-utilization or --kv-cache-tokens, not both")

    @property
    def has_real_weights(self) -> bool:
        return self.load_format != "dummy"

    @property
    def has_tiers(self) -> bool:
        return self.kv_disk_cache is not None or self.kv_offloading_size is not None

    def _check_sizes(self) -> None:
        for name in ("state_cache_gib", "kv_disk_cache_gib", "kv_offloading_size"):
            size = getattr(self, name)
            if size is not None and not (type(size) in (int, float) and 0 < size < 1e9):
                raise StartupError(f"{flag(name)} must be a positive number, not {size!r}")

    def _check_tiers(self) -> None:
        folder: object = self.kv_disk_cache
        if isinstance(folder, os.PathLike):
            object.__setattr__(self, "kv_disk_cache", os.fspath(folder))
        elif folder is None:
            if self.kv_disk_cache_gib is not None:
                raise StartupError("--kv-disk-cache-gib needs --kv-disk-cache")
        elif not (isinstance(folder, str) and folder and "\0" not in folder):
            raise StartupError(f"--kv-disk-cache must name a folder, not {folder!r}")
        if self.has_tiers and not self.enable_prefix_caching:
            name = "kv_disk_cache" if self.kv_disk_cache else "kv_offloading_size"
            raise StartupError(f"{flag(name)} does not go with --no-enable-prefix-caching")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
