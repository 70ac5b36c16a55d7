"""How a model spelled a tool call. That travels in the call's id, which clients send back.

So the next prompt can show the call as it was generated, and still depends only on the request.
A server that remembered its replies would give another prompt after a restart.
"""

import re
import secrets
import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass

from klpm.engine.text.replies.tool_calls import ToolFormat

THROUGH_FIRST_COLON = re.compile(r"[^:}]{100}|[^:}]{0,99}(\}|:.)", re.DOTALL)
"""As much of JSON arguments as `is_compact` reads."""

_RANDOM_BYTES = 8
_OUR_ID = re.compile(rf"[a-z]+_[0-9a-f]{{{2 * _RANDOM_BYTES}}}_([\w-]+)", re.ASCII)
_MOST_BYTES = 400
_CHECK_BYTES = 2
_NO_HEADER = -zlib.MAX_WBITS


@dataclass(frozen=True, kw_only=True)
class Spelling:
    index: int
    """The call's place in its reply."""
    before: str
    """All between the last word or call and the arguments."""
    after: str = ""
    """All after the arguments. Empty for a call that began to stream before it ended."""
    is_compact: bool = False
    """Whether JSON arguments have no spaces."""

    def write(self, arguments: str, format: ToolFormat) -> str:
        after = self.after
        if not after:
            after = format.pieces[2] + format.closing
            if format.is_object and "\n" not in self.before.strip():
                after = after.replace("\n", "")
        return self.before + arguments + after

    def models_id(self, format: ToolFormat) -> str | None:
        """The id that the model wrote, by which a result must refer to the call."""
        pattern = re.escape(format.id_mark) + r"\W*([A-Za-z0-9]{9})\b"
        found = re.search(pattern, self.before + self.after) if format.id_mark else None
        return found[1] if found else None

    def packed(self, name: str, format: ToolFormat) -> str:
        """A few letters, since it is compressed against the usual spelling. Empty if too long."""
        data = f"{self.index}\0{self.is_compact:d}{self.before}\0{self.after}".encode()
        if len(data) >= _MOST_BYTES:
            return ""
        usual = _usual(name, format)
        packer = zlib.compressobj(wbits=_NO_HEADER, zdict=usual)
        packed = _check(usual + data) + packer.compress(data) + packer.flush()
        return urlsafe_b64encode(packed).decode().rstrip("=")


def is_compact(arguments: str) -> bool:
    start = THROUGH_FIRST_COLON.match(arguments)
    return start is not None and start[0][-2:-1] == ":" and not start[0][-1].isspace()


def new_call_id(prefix: str, packed_spelling: str) -> str:
    return f"{prefix}_{secrets.token_hex(_RANDOM_BYTES)}_{packed_spelling}"


def spelling_in(call_id: str, name: str, format: ToolFormat) -> Spelling | None:
    """None unless klpm made the id, for a call of this function in this format."""
    ours = _OUR_ID.fullmatch(call_id)
    if not ours:
        return None
    usual = _usual(name, format)
    try:
        packed = urlsafe_b64decode(ours[1] + "==")
        unpacker = zlib.decompressobj(wbits=_NO_HEADER, zdict=usual)
        data = unpacker.decompress(packed[_CHECK_BYTES:], _MOST_BYTES)
        if packed[:_CHECK_BYTES] != _check(usual + data):
            return None
        index, start, after = data.decode().split("\0")
        is_compact, before = start[:1] == "1", start[1:]
        return Spelling(index=int(index), before=before, after=after, is_compact=is_compact)
    except (ValueError, zlib.error):
        return None


def _usual(name: str, format: ToolFormat) -> bytes:
    return (format.id_mark + format.write([(name, "")])).encode(errors="replace")


def _check(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)[:_CHECK_BYTES]
