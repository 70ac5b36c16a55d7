"""Finds a model's files on disk from what the user typed, and downloads them if needed."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from msgspec import Struct

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.demo import DEMO_NAME, fetch_demo_model
from klpm.engine.user_files import read_json_object

SINGLE_FILE = "model.safetensors"
INDEX_FILE = "model.safetensors.index.json"

_HUB_ID = re.compile(r"\w[\w.-]*/[\w.-]+(?<!\.gguf)", re.ASCII)
_SMALL_FILES = (
    "config.json",
    "generation_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "chat_template.jinja",
    "chat_template.json",
    "modules.json",
    "1_Pooling/config.json",
    INDEX_FILE,
)


class ModelSource(Struct, frozen=True):
    path: str
    """A folder or a GGUF file."""
    name: str
    """The name to serve it under, by default."""


def resolve_model(
    model: str | Path | None, *, weights: bool = True, download_dir: str | None = None
) -> ModelSource:
    """None is the demo model. Without `weights`, a hub model's weights are not downloaded."""
    if model is None:
        return ModelSource(str(fetch_demo_model()), DEMO_NAME)
    name = str(model)
    # Links are not followed: in a hub cache they lead to blobs whose names mean nothing.
    path = Path(os.path.expanduser(name)).absolute()
    if name and os.path.exists(path):
        if os.path.isdir(path) and not os.path.exists(path / "config.json"):
            raise StartupError(f"{path}: no config.json here; pass a model folder or a .gguf file")
        return ModelSource(str(path), name)
    if isinstance(model, str) and _HUB_ID.fullmatch(name):
        return ModelSource(str(_fetch_from_hub(name, weights, download_dir)), name)
    raise StartupError(f"{name!r} is not a file, a folder or a hub id (owner/name)")


def resolve_tokenizer(name: str, download_dir: str | None) -> Path:
    """A folder or a GGUF file. Unlike a model's, the folder needs no config.json."""
    path = Path(os.path.expanduser(name)).absolute()
    if name and os.path.exists(path):
        return path
    if _HUB_ID.fullmatch(name):
        return _download(name, list(_SMALL_FILES), download_dir)
    raise StartupError(f"--tokenizer: {name!r} is not a file, a folder or a hub id (owner/name)")


def read_shard_index(folder: Path) -> dict[str, str] | None:
    """The file of each tensor, or None without an index. Other files in the folder never count."""
    index = folder / INDEX_FILE
    if not index.exists():
        return None
    files = read_json_object(index).get("weight_map")
    if not isinstance(files, dict) or not files:
        raise StartupError(f"{index}: weight_map is missing or empty")
    for file in files.values():
        if not (
            isinstance(file, str) and Path(file).name == file and file.endswith(".safetensors")
        ):
            raise StartupError(f"{index}: {file!r} is not a safetensors file in the same folder")
    return files


def _fetch_from_hub(repo_id: str, weights: bool, download_dir: str | None) -> Path:
    """Asks for files by name, so it never fetches code, pickles or a second copy of the weights."""
    folder = _download(repo_id, list(_SMALL_FILES), download_dir)
    if not (folder / "config.json").exists():
        raise StartupError(
            f"{repo_id}: no config.json; for GGUF, download a file and pass its path"
        )
    if not weights:
        return folder
    load_config(folder)  # Refuse an unsupported model before downloading gigabytes of it.
    index = read_shard_index(folder)
    shards = sorted(set(index.values())) if index else [SINGLE_FILE]
    # The small files again, in case the repository has moved to a new revision in between.
    return _download(repo_id, [*_SMALL_FILES, *shards], download_dir)


def _download(repo_id: str, files: list[str], download_dir: str | None) -> Path:
    from huggingface_hub import errors, snapshot_download  # Slow to import, and seldom needed.

    settings: dict[str, Any] = {"allow_patterns": [glob.escape(file) for file in files]}
    if download_dir is not None:
        settings["cache_dir"] = os.path.abspath(os.path.expanduser(download_dir))
    try:
        return Path(snapshot_download(repo_id, **settings))
    except errors.GatedRepoError:
        reason = "it is gated: accept its licence on the hub and set HF_TOKEN"
    except errors.RepositoryNotFoundError:
        reason = "the hub has no such model (a private one needs HF_TOKEN)"
    except Exception as error:  # Its HTTP client's errors share no base class with its own.
        reason = " ".join(str(error).split())
    raise StartupError(f"{repo_id}: not a local path, and the download failed: {reason}")
