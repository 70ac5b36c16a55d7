"""Names everything but the tokens that decides the bytes of a KV page.

It goes by the content of the model's files, never by their names or dates. Stored pages are found
by it, so it must stay the same in later releases, unless the KV itself changes.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import xxhash
from msgspec import json

from klpm.engine.loading.gguf.header import gguf_parts
from klpm.engine.loading.sources.source import (
    ADAPTER_CONFIG,
    ADAPTER_WEIGHTS,
    read_shard_index,
    weight_files,
)
from klpm.engine.tiers.disk.page_file import VERSION
from klpm.engine.user_files import read_json_object

_PIECE_BYTES = 1 << 20

Stamps = dict[Path, tuple[int, int, int]]


def fingerprint(path: Path, settings: Mapping[str, str | int], *, has_real_weights: bool) -> str:
    """`settings` has the options that change the KV, its layout or its sharding."""
    facts: dict[str, object] = {"version": VERSION, "settings": settings}
    if path.is_dir():
        facts["config"] = read_json_object(path / "config.json")
        if has_real_weights:
            index = read_shard_index(path)
            names = weight_files(index)
            facts["index"] = index or {}
            facts["files"] = [_digest_of(path / name) for name in names]
            if (path / ADAPTER_CONFIG).exists():
                settings_file, weights_file = path / ADAPTER_CONFIG, path / ADAPTER_WEIGHTS
                facts["adapter"] = [read_json_object(settings_file), _digest_of(weights_file)]
    else:
        facts["files"] = [_digest_of(part) for part in gguf_parts(path) if part.exists()]
    return xxhash.xxh3_128_hexdigest(json.encode(facts, order="sorted"))


def file_stamps(path: Path) -> Stamps:
    """They differ if the model's files were changed or replaced between two calls."""
    if path.is_dir():
        files = [*path.glob("*.safetensors"), *path.glob("*.json")]
    else:
        files = gguf_parts(path)
    stamps = {}
    for file in files:
        with suppress(OSError):  # Loading reports the files that it needs and cannot read.
            status = file.stat()
            stamps[file] = status.st_ino, status.st_size, status.st_mtime_ns
    return stamps


def _digest_of(path: Path) -> str:
    digest = xxhash.xxh3_128()
    piece = memoryview(bytearray(_PIECE_BYTES))
    with path.open("rb", buffering=0) as file:
        while size := file.readinto(piece):
            digest.update(piece[:size])
    return digest.hexdigest()
