"""Which safetensors files make up a model folder."""

from pathlib import Path

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object

SINGLE_FILE = "model.safetensors"
INDEX_FILE = "model.safetensors.index.json"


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
