"""Reads a batch's requests, and appends its results so that a later run can go on from them."""

import codecs
import fcntl
import io
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec

from klpm.engine.errors import StartupError

_ID_PREFIX = "batch_req_"
_OPENING = f'{{"id":"{_ID_PREFIX}'.encode()


class Line(NamedTuple):
    number: int
    custom_id: str | None
    url: str = ""
    body: bytes = b""
    fault: str | None = None


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    custom_id: str
    url: str
    body: msgspec.Raw
    method: str = "POST"


class _Named(msgspec.Struct):
    custom_id: str


class _Error(msgspec.Struct):
    line: int


class Result(msgspec.Struct):
    """What a later run needs of a line of the output."""

    id: str
    custom_id: str | None
    error: _Error | None


def read_lines(path: Path) -> Iterator[Line]:
    """Blank lines are left out."""
    with _naming(path), open(path, "rb") as file:
        start = file.peek(4)[:4]
        if start.startswith((b"\x1f\x8b", b"PK")):
            raise StartupError(f"{path} is compressed; unpack it first")
        encoding = json.detect_encoding(start)
        errors = "surrogateescape" if encoding.startswith("utf-8") else "surrogatepass"
        is_first = True
        for number, text in enumerate(io.TextIOWrapper(file, encoding, errors), 1):
            text = text.removeprefix("\ufeff").strip()  # Joined files can have several BOMs.
            if is_first and (text.startswith("[") or text == "{"):
                raise StartupError(f"{path} must have one whole JSON object on each line")
            if text:
                is_first = False
                yield _parse(number, text)


def _parse(number: int, text: str) -> Line:
    custom_id = None
    try:
        data = text.encode()
        custom_id = msgspec.json.decode(data, type=_Named).custom_id
        request = msgspec.json.decode(data, type=_Request)
    except UnicodeError:
        return Line(number, custom_id, fault="it is not UTF-8 or UTF-16 text")
    except (msgspec.DecodeError, RecursionError) as error:
        return Line(number, custom_id or _loosely_read_id(text), fault=str(error))
    if request.method.upper() != "POST":
        return Line(number, custom_id, fault="method must be POST")
    return Line(number, custom_id, request.url, bytes(request.body))


def _loosely_read_id(text: str) -> str | None:
    """Python's `json` writes NaN and lone surrogates, which are not JSON, and reads them back."""
    with suppress(ValueError, RecursionError, LookupError, TypeError):
        custom_id = json.loads(text)["custom_id"]
        if isinstance(custom_id, str) and custom_id.isprintable():
            return custom_id
    return None


class Output:
    """Each result is one line, which counts only if it is whole."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _naming(path):
            self._file: BinaryIO = open(path, "ab", buffering=0)  # noqa: SIM115
            self._is_regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            try:
                if self._is_regular:
                    fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StartupError(f"another batch is writing {path}") from None

    def earlier_results(self) -> Iterator[Result]:
        """Cuts off the part of a line that a killed run has left. The user may have edited it."""
        if not self._is_regular:
            return
        with _naming(self._path), open(self._path, "rb") as file:
            for number, data in enumerate(file, 1):
                is_whole = data.endswith(b"\n")
                begun = data.rstrip(b"\0")[: len(_OPENING)]  # A power cut can leave zeros.
                if not is_whole and _OPENING.startswith(begun):
                    self._file.truncate(file.tell() - len(data))
                    return
                if text := data.removeprefix(codecs.BOM_UTF8).strip():
                    yield self._result(number, text)
                    if not is_whole:
                        self._file.write(b"\n")
                        return

    def _result(self, number: int, text: bytes) -> Result:
        with suppress(ValueError, msgspec.DecodeError):
            result = msgspec.json.decode(text, type=Result)
            if result.id.startswith(_ID_PREFIX):
                return result
        message = f"{self._path}, line {number}: not a result of klpm run-batch"
        raise StartupError(f"{message}; choose another output file")

    def write(self, line: Line, response: dict[str, Any] | None, fault: str | None) -> None:
        error = None
        if fault:
            code = "request_failed" if response else "invalid_line"
            error = {"code": code, "message": f"line {line.number}: {fault}", "line": line.number}
        result = {
            "id": f"{_ID_PREFIX}{secrets.token_hex(16)}",
            "custom_id": line.custom_id,
            "response": response,
            "error": error,
        }
        data = memoryview(msgspec.json.encode(result) + b"\n")
        with _naming(self._path):
            while data:
                data = data[self._file.write(data) :]

    def close(self) -> None:
        self._file.close()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartupError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise StartupError(f"{path}: not UTF-8 or UTF-16 text") from None
