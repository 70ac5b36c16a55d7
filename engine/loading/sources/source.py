"""Finds a model's files on disk from what the user typed, and downloads them if needed."""

import logging
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.config import require_architecture
from klpm.engine.loading.sources import hub
from klpm.engine.loading.sources.adapter_folder import link_folders
from klpm.engine.loading.sources.gguf_choice import choose_gguf, gguf_models
from klpm.engine.model.fit import require_room_before_download
from klpm.engine.options import EngineOptions
from klpm.engine.user_files import read_json_object

logger = logging.getLogger("klpm")

SINGLE_FILE = "model.safetensors"
INDEX_FILE = "model.safetensors.index.json"
ADAPTER_CONFIG, ADAPTER_WEIGHTS = "adapter_config.json", "adapter_model.safetensors"

_DEMO_NAME = "SmolLM2-135M-Instruct"
_DEMO_REPOSITORY = f"HuggingFaceTB/{_DEMO_NAME}"
_DEMO_GGUF = f"{_DEMO_NAME}.Q4_1.gguf"
_DEMO_GGUF_BYTES = 98_362_432
_HUB_ID = re.compile(r"\w[\w.-]*/[\w.-]+(?<!\.gguf)", re.ASCII)
_SMALL_FILES = (
    "config.json",
    "generation_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "chat_template.json",
    "additional_chat_templates/tool_use.jinja",
    "modules.json",
    "config_sentence_transformers.json",
    "sentence_bert_config.json",
    ADAPTER_CONFIG,
    INDEX_FILE,
)
_MODULE_CONFIG = re.compile(r"\d+_\w+/config\.json")
"""The settings of a sentence-transformers module, such as 1_Pooling."""


class ModelSource(Struct, frozen=True):
    path: str
    """A folder or a GGUF file."""
    name: str
    """The name to serve it under, by default."""


class _Wanted(NamedTuple):
    weights: bool
    download_dir: str | None
    options: EngineOptions | None = None
    """Those of the engine that will load the weights, if one will."""


def resolve_model(
    model: str | Path | None, *, weights: bool = True, download_dir: str | None = None
) -> ModelSource:
    """None is the demo model. Without `weights`, a hub model's safetensors are not downloaded."""
    return _resolve(model, _Wanted(weights, download_dir))


def resolve_for_engine(model: str | Path | None, options: EngineOptions) -> ModelSource:
    return _resolve(model, _Wanted(options.has_real_weights, options.download_dir, options))


def _resolve(model: str | Path | None, wanted: _Wanted) -> ModelSource:
    if model is None:
        return ModelSource(str(_fetch_demo(wanted.weights, wanted.download_dir)), _DEMO_NAME)
    path = _find(model, wanted)
    if path.is_dir() and _is_adapter_alone(_files_in(path), wanted.weights):
        base = _find_base_model(path / ADAPTER_CONFIG, wanted)
        path = link_folders(base, path, cache_folder() / "adapters")
    return ModelSource(str(path), str(model))


def resolve_tokenizer(name: str, download_dir: str | None) -> Path:
    """A folder or a GGUF file. Unlike a model's, the folder needs no config.json."""
    if path := _existing(name):
        return path
    if _HUB_ID.fullmatch(name):
        return hub.download(name, list(_SMALL_FILES), download_dir)
    raise StartupError(f"--tokenizer: {name!r} is not a file, a folder or a hub id (owner/name)")


def cache_folder() -> Path:
    """Where the demo model is kept, and the links that join an adapter with its base model."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return Path(os.environ.get("KLPM_CACHE") or base / "klpm").expanduser().absolute()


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


def weight_files(index: Mapping[str, str] | None) -> list[str]:
    """The names of a folder's safetensors files, given its index."""
    return sorted(set(index.values())) if index else [SINGLE_FILE]


def _find(model: str | Path, wanted: _Wanted) -> Path:
    """Returns a GGUF file, a model's folder, or a folder that has only an adapter."""
    name = str(model)
    if path := _existing(name):
        return _in_folder(path, wanted.weights) if path.is_dir() else path
    location, tag = _split_tag(name)
    if (folder := _existing(location)) and folder.is_dir():
        return _gguf_in_folder(folder, tag)
    if isinstance(model, str) and _HUB_ID.fullmatch(location):
        return _fetch_model(location, tag, wanted)
    raise StartupError(f"{name!r} is not a file, a folder or a hub id (owner/name)")


def _find_base_model(adapter_config: Path, wanted: _Wanted) -> Path:
    settings = read_json_object(adapter_config)
    if settings.get("revision") not in (None, "main"):
        raise StartupError(
            f"{adapter_config}: revision is not supported; put that revision's files beside it"
        )
    try:
        base = _find(str(settings.get("base_model_name_or_path")), wanted)
        if not os.path.exists(base / "config.json"):
            raise StartupError(f"{base}: no config.json here")
    except StartupError as error:
        raise StartupError(f"{adapter_config}: base_model_name_or_path: {error}") from None
    return base


def _existing(name: str) -> Path | None:
    # Links are not followed: in a hub cache they lead to blobs whose names mean nothing.
    path = Path(os.path.expanduser(name)).absolute()
    return path if name and os.path.exists(path) else None


def _split_tag(name: str) -> tuple[str, str | None]:
    """In `owner/name:Q4_K_M`, the tag is what follows the colon."""
    location, _, tag = name.rpartition(":")
    return (location, tag) if location and tag else (name, None)


def _holds_only_gguf(files: list[str]) -> bool:
    """Looks for safetensors too, since many GGUF repositories keep a config.json."""
    has_safetensors = "config.json" in files and (SINGLE_FILE in files or INDEX_FILE in files)
    return not has_safetensors and bool(gguf_models(files))


def _warn_of_adapter_beside_gguf(where: str, files: list[str]) -> None:
    """It is not refused, since trainers leave the adapter beside the file that has it merged in."""
    if ADAPTER_CONFIG in files:
        logger.warning(
            f"{where}: {ADAPTER_CONFIG} is not applied to a GGUF model, which must have the "
            "adapter merged in already"
        )


def _is_adapter_alone(files: list[str], weights: bool) -> bool:
    """Some trainers save the base model's config.json beside an adapter, but not its weights."""
    has_weights = SINGLE_FILE in files or INDEX_FILE in files or not weights
    return ADAPTER_CONFIG in files and not ("config.json" in files and has_weights)


def _files_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError as error:
        raise StartupError(f"{folder}: {error.strerror}") from None


def _in_folder(folder: Path, weights: bool) -> Path:
    has_config = os.path.exists(folder / "config.json")
    if has_config and not weights:
        return folder
    if _holds_only_gguf(files := _files_in(folder)):
        _warn_of_adapter_beside_gguf(str(folder), files)
        return _gguf_in_folder(folder, tag=None)
    if not has_config and not os.path.exists(folder / ADAPTER_CONFIG):
        raise StartupError(f"{folder}: no config.json and no GGUF model here")
    return folder


def _gguf_in_folder(folder: Path, tag: str | None) -> Path:
    return folder / choose_gguf(str(folder), _files_in(folder), tag)[0]


def _fetch_demo(weights: bool, download_dir: str | None) -> Path:
    """Downloads the demo model, unless it is on disk: only the first start asks the hub."""
    # Earlier releases fetched this 4-bit copy, and its users may be unable to reach the hub.
    file = cache_folder() / _DEMO_GGUF
    if os.path.isfile(file) and file.stat().st_size == _DEMO_GGUF_BYTES:
        return file
    folder = download_dir or str(cache_folder())
    # The weights are fetched last, so with them the model is whole.
    if SINGLE_FILE in hub.cached_files(_DEMO_REPOSITORY, folder):
        return hub.download(_DEMO_REPOSITORY, [], folder, from_cache=True)
    if weights:
        print(
            f"Fetching the demo model, {_DEMO_REPOSITORY} (Apache-2.0, 270 MB), into {folder}."
            "\nIt is small enough for any CPU, and often wrong.",
            file=sys.stderr,
            flush=True,
        )
    try:
        return _fetch_model(_DEMO_REPOSITORY, None, _Wanted(weights, folder))
    except StartupError as error:
        advice = "name a model of your own, or set HF_ENDPOINT (a mirror) or KLPM_CACHE (a folder)"
        raise StartupError(f"no demo model: {error}; {advice}") from None


def _fetch_model(repo_id: str, tag: str | None, wanted: _Wanted) -> Path:
    """Asks for files by name, so it never fetches code, pickles or a second copy of the weights."""
    weights, download_dir, options = wanted
    listing = hub.list_repository(repo_id, download_dir)
    where = f"{repo_id} (in the cache, without the hub)" if listing.is_from_cache else repo_id

    def fetch(files: list[str]) -> Path:
        return hub.download(repo_id, files, download_dir, from_cache=listing.is_from_cache)

    if tag is not None or _holds_only_gguf(listing.files):
        if tag is None:
            _warn_of_adapter_beside_gguf(repo_id, listing.files)
        _refuse_architecture(repo_id, listing.gguf_architecture)
        try:
            parts = choose_gguf(repo_id, listing.files, tag)
        except StartupError as error:
            if listing.is_from_cache:
                raise StartupError(f"{error} (without the hub, only the cache counts)") from None
            raise
        return fetch(parts) / parts[0]
    has_config = "config.json" in listing.files
    if not has_config and ADAPTER_CONFIG not in listing.files:
        raise StartupError(f"{where}: no config.json and no GGUF model")
    small_files = [
        file for file in listing.files if file in _SMALL_FILES or _MODULE_CONFIG.fullmatch(file)
    ]
    folder = fetch(small_files)
    if not weights:
        return folder
    shards = [ADAPTER_WEIGHTS] if ADAPTER_CONFIG in listing.files else []
    if not _is_adapter_alone(listing.files, weights):
        # Refuses a model that is unsupported or too large, before downloading gigabytes of it.
        config = load_config(folder)
        shards += weight_files(read_shard_index(folder))
        if options and not (folder / shards[-1]).exists():
            require_room_before_download(config, options)
    for shard in shards:
        if shard not in listing.files:
            raise StartupError(f"{where}: {shard} is missing")
    # The small files again, in case the repository has moved to a new revision in between.
    return fetch([*small_files, *shards])


def _refuse_architecture(repo_id: str, architecture: str | None) -> None:
    # The hub describes only one file, which may be an image projector or a draft model.
    if architecture is None or architecture in ("clip", "dflash", "eagle3", "gemma4-assistant"):
        return
    try:
        require_architecture(architecture)
    except ValueError as error:
        raise StartupError(f"{repo_id}: {error}") from None
