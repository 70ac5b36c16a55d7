"""Reads from a folder's sentence-transformers files how its authors make an embedding."""

from pathlib import Path

from msgspec import DecodeError, Struct, json

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object, read_text

_MODE_PREFIX = "pooling_mode_"


class _Module(Struct, frozen=True):
    """An entry of modules.json: one stage on the way from text to embedding."""

    type: str
    path: str = ""


def why_no_embeddings(path: str) -> str | None:
    """None unless the model calls for something other than its last token's hidden state.

    Such a model can still generate, so this is no reason to refuse to start.
    """
    folder = Path(path)
    if not folder.is_dir():
        return None
    try:
        unsupported = _unsupported_stage(folder)
    except (StartupError, DecodeError) as error:
        return f"this model's sentence-transformers files cannot be read: {error}"
    if unsupported:
        return f"this model's embeddings need {unsupported}; only last-token pooling is supported"
    return None


def _unsupported_stage(folder: Path) -> str | None:
    listing = folder / "modules.json"
    if not listing.exists():
        return None
    for module in json.decode(read_text(listing), type=list[_Module]):
        kind = module.type.rpartition(".")[2]
        if kind == "Pooling":
            modes = _pooling_modes(folder / module.path / "config.json")
            if modes != ["lasttoken"]:
                return f"the pooling mode {' and '.join(modes)}"
        elif kind not in ("Transformer", "Normalize"):
            return f"a {kind} module"
    return None


def _pooling_modes(file: Path) -> list[str]:
    """A file either names its modes, or has a flag for each. The default is the mean."""
    settings = read_json_object(file)
    named = settings.get("pooling_mode")
    if named:
        return [str(mode) for mode in named] if isinstance(named, list) else [str(named)]
    flags = [name for name, is_on in settings.items() if name.startswith(_MODE_PREFIX) and is_on]
    return [name.removeprefix(_MODE_PREFIX) for name in flags] or ["mean"]
