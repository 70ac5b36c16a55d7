"""Names the demo model, and says where it is kept."""

import os
from pathlib import Path

DEMO_NAME = "SmolLM2-135M-Instruct"
DEMO_REPOSITORY = f"HuggingFaceTB/{DEMO_NAME}"
_GGUF_NAME = f"{DEMO_NAME}.Q4_1.gguf"
_GGUF_BYTES = 98_362_432


def cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return Path(os.environ.get("KLPM_CACHE") or base / "klpm").expanduser().absolute()


def stored_gguf() -> Path | None:
    """The 4-bit copy that earlier releases fetched. Its owners may be unable to reach the hub."""
    file = cache_folder() / _GGUF_NAME
    return file if os.path.isfile(file) and file.stat().st_size == _GGUF_BYTES else None
