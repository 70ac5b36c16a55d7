"""Picks one model from the GGUF files of a folder or a hub repository, by their names."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

from klpm.engine.errors import StartupError

_PART = re.compile(r"(?P<stem>.*)-\d{5}-of-(?P<count>\d{5})\.gguf")
_DRAFT_PREFIXES = ("mtp-", "eagle3-", "dflash-", "dspark-")
"""llama.cpp's names for the draft models that it speculates with."""
_QUANTIZATION = re.compile(
    r"(?<![A-Z0-9])(?:UD-)?(?:(?:[IT]?Q|MXFP)\d(?:_[A-Z0-9]+)*|BF16|FP?16|FP?32)(?![A-Z0-9])"
)


def gguf_models(files: Iterable[str]) -> dict[str, list[str]]:
    """The files that each model needs, in order, by the name of the first."""
    names = {file for file in files if file.endswith(".gguf") and not _is_side_file(file)}
    drafts = {name for name in names if PurePosixPath(name).name.startswith(_DRAFT_PREFIXES)}
    if drafts != names:  # A draft comes beside a model, so alone it is a model of that name.
        names -= drafts
    models = {}
    for name in sorted(names):
        part = _PART.fullmatch(name)
        if part is None:
            models[name] = [name]
        elif f"{part['stem']}.gguf" not in names:  # Some repositories hold a model both ways.
            numbers = range(1, max(1, int(part["count"])) + 1)
            parts = [f"{part['stem']}-{number:05}-of-{part['count']}.gguf" for number in numbers]
            models[parts[0]] = parts
    return models


def choose_gguf(where: str, files: list[str], tag: str | None) -> list[str]:
    """The files of the one model that `tag` names: by its quantization, or by its file."""
    models = gguf_models(files)
    if not models:
        raise StartupError(f"{where}: found no GGUF model")
    matches = [name for name in models if tag is None or _has_tag(name, tag)]
    for longer in (f"UD-{tag}", f"{tag}_MOE"):  # A tag is short for these, if no file has it.
        matches = matches or [name for name in models if _has_tag(name, longer)]
    if not matches:
        raise StartupError(f"{where}: found no GGUF model {tag!r}, only {_choices(list(models))}")
    if len(matches) > 1:
        raise StartupError(
            f"{where}: found several GGUF models; name one as {where}:CHOICE, "
            f"where CHOICE is one of {_choices(matches)}"
        )
    parts = models[matches[0]]
    for part in parts:
        if part not in files:
            raise StartupError(f"{where}: {part} is missing, and a split model needs every part")
    return parts


def _is_side_file(file: str) -> bool:
    """Whether it is no model: an image projector, an importance matrix or a hidden file."""
    name = PurePosixPath(file).name.lower()
    is_importance_matrix = "imatrix" in name and _quantization(name) is None
    return "mmproj" in name or name.startswith(".") or is_importance_matrix


def _quantization(file: str) -> str | None:
    found = _QUANTIZATION.findall(file.upper())
    return found[-1] if found else None


def _has_tag(file: str, tag: str) -> bool:
    return tag in (file, PurePosixPath(file).name) or tag.upper() == _quantization(file)


def _choices(files: list[str]) -> str:
    """The shortest tag that tells each file from the others."""
    quantizations = [_quantization(file) for file in files]
    return ", ".join(
        quantization if quantization and quantizations.count(quantization) == 1 else file
        for file, quantization in zip(files, quantizations, strict=True)
    )
