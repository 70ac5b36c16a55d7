"""Rewrites a command line that was written for vLLM in klpm's spellings."""

import logging
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, TypeVar

from klpm.engine.errors import StartupError
from klpm.scripts.command import parse

logger = logging.getLogger("klpm")

T = TypeVar("T")

_MULTIPLIERS = {"k": 10**3, "m": 10**6, "g": 10**9, "K": 2**10, "M": 2**20, "G": 2**30}


@dataclass
class CommandLine:
    words: list[str] = field(default_factory=list)
    """The rewritten command line, for the parser."""
    model: str | None = None
    """The value of `--model`."""
    after_served_name: list[str] = field(default_factory=list)
    """The words that follow `--served-model-name NAME`. The last of them may be MODEL."""


@dataclass(frozen=True)
class _Renamed:
    flag: str


@dataclass(frozen=True)
class _AlwaysSo:
    """A switch that asks for what klpm does anyway."""

    notice: str | None = None


@dataclass(frozen=True)
class _Values:
    rewrite: Callable[[str], str | None]
    """Returns klpm's spelling of a value, or None for the default."""


def _synonyms(**ours_by_theirs: str) -> _Values:
    return _Values(lambda value: ours_by_theirs.get(value, value))


def _count(value: str) -> str:
    """Expands a suffix: 8k is 8,000 and 8K is 8,192."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([kmgKMG])", value)
    if match is None:
        return value
    number, suffix = match.groups()
    return str(int(Decimal(number) * _MULTIPLIERS[suffix]))


def _count_or_auto(value: str) -> str | None:
    return None if value.lower() in ("auto", "-1") else _count(value)


_SPELLINGS: dict[str, _Renamed | _AlwaysSo | _Values] = {
    "-tp": _Renamed("--tensor-parallel-size"),
    "-q": _Renamed("--quantization"),
    "-i": _Renamed("--input-file"),
    "-o": _Renamed("--output-file"),
    "--enable-auto-tool-choice": _AlwaysSo(),
    "--enable-chunked-prefill": _AlwaysSo(),
    "--enable-prompt-tokens-details": _AlwaysSo(),
    "--disable-log-requests": _Renamed("--no-enable-log-requests"),
    "--no-trust-remote-code": _AlwaysSo(),
    "--trust-remote-code": _AlwaysSo("klpm runs no code from a model's files"),
    "--dtype": _synonyms(half="float16", float="float32"),
    "--tool-call-parser": _synonyms(
        qwen3_xml="qwen3_coder", mimo="qwen3_coder", llama4_json="llama3_json"
    ),
    "--max-model-len": _Values(_count_or_auto),
    "--max-num-batched-tokens": _Values(_count),
}


def read_command_line(kind: type[T], argv: list[str], command: str) -> tuple[T, list[str]]:
    """Returns the arguments, which have a `model`, and the served names after the first."""
    line = respell(argv)
    arguments: Any = parse(kind, line.words, command)
    if line.model is not None and arguments.model is not None:
        raise StartupError("give MODEL or --model, not both")
    model = arguments.model if line.model is None else line.model
    other_names = line.after_served_name
    if model is None and other_names:
        *other_names, model = other_names
    return replace(arguments, model=model), other_names


def respell(argv: list[str]) -> CommandLine:
    """Rewrites vLLM's spellings. Other words are left for the parser to accept or refuse."""
    line = CommandLine()
    rest, keys = deque(argv), []
    while rest and rest[0] != "--":
        word = rest.popleft()
        if not word.startswith("-"):
            line.words.append(word)
            continue
        name, equals, attached = word.partition("=")
        name = name.replace("_", "-")
        value = attached if equals else None
        match _SPELLINGS.get(name):
            case _Renamed(flag):
                line.words.append(flag + equals + attached)
            case _AlwaysSo(notice):
                if equals:
                    raise StartupError(f"{name} takes no value")
                if notice:
                    logger.warning("%s has no effect: %s", name, notice)
            case _Values(rewrite):
                ours = rewrite(_take_value(name, value, rest))
                if ours is not None:
                    line.words.append(f"{name}={ours}")
            case None if name == "--model":
                line.model = _take_value(name, value, rest)
            case None if name == "--api-key":
                keys.append(_take_value(name, value, rest))
            case None if name == "--served-model-name":
                line.words.append(f"{name}={_take_value(name, value, rest)}")
                line.after_served_name = _take_until_flag(rest)
            case None:
                line.words.append(word)
    if keys:
        line.words.append("--api-key=" + "\n".join(keys))
    line.words += rest
    return line


def _take_value(name: str, attached: str | None, rest: deque[str]) -> str:
    if attached is not None:
        return attached
    if not rest or rest[0].startswith("--"):
        raise StartupError(f"{name} needs a value")
    return rest.popleft()


def _take_until_flag(rest: deque[str]) -> list[str]:
    words = []
    while rest and not rest[0].startswith("-"):
        words.append(rest.popleft())
    return words
