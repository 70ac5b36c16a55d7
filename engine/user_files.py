"""Reads text files as people save them: with or without a BOM, CRLF or LF, UTF-8 or UTF-16."""

import json
from pathlib import Path
from typing import Any

from klpm.engine.errors import StartupError


def read_text(path: str | Path) -> str:
    try:
        data = Path(path).read_bytes()
        # json's detection suits any text: it looks for a BOM, then for zero bytes at the start.
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise StartupError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise StartupError(f"{path}: not UTF-8 or UTF-16 text at byte {error.start}") from None
    return text.replace("\r\n", "\n")


def read_json_object(path: str | Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise StartupError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(value, dict):
        raise StartupError(f"{path}: must hold a JSON object")
    return value
