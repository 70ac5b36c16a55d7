"""Lays an adapter's files over those of its base model, so that all readers see one folder."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

import xxhash

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object

_TEMPLATE_FILES = ("chat_template.jinja", "chat_template.json", "additional_chat_templates")
_TOKENIZER_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *_TEMPLATE_FILES,
)


def link_folders(base: Path, adapter: Path, parent: Path) -> Path:
    """Returns a folder of links in `parent`. It is named after its links, so it never changes."""
    try:
        targets = {name: base / name for name in os.listdir(base)}
        own = {name: adapter / name for name in os.listdir(adapter)}
        targets = {name: targets[name] for name in targets.keys() - _hidden_by(own)} | own
        folder = parent / xxhash.xxh3_64_hexdigest(repr(sorted(targets.items())).encode())
        if not folder.exists():
            parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=parent) as scratch:
                unfinished = Path(scratch, "links")
                unfinished.mkdir()
                for name, target in targets.items():
                    (unfinished / name).symlink_to(target)
                with suppress(OSError):  # Another rank may have made the same folder.
                    unfinished.rename(folder)
        return folder
    except OSError as error:
        raise StartupError(
            f"{adapter}: cannot link the adapter with its base model in {parent} "
            f"({error.strerror}); set KLPM_CACHE to a folder that can be written"
        ) from None


def _hidden_by(own: dict[str, Path]) -> tuple[str, ...]:
    """The base model's files that would mix with the adapter's tokenizer, or hide its template."""
    if "tokenizer.json" in own:
        return _TOKENIZER_FILES
    settings = own.get("tokenizer_config.json")
    return _TEMPLATE_FILES if settings and read_json_object(settings).get("chat_template") else ()
