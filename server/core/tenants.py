"""Who may call the server: a tenant for each `--api-key`, and those of the `--tenants` file."""

import hashlib
import os
import tomllib
from dataclasses import dataclass, field
from typing import Annotated, Any

from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_text
from klpm.server.options import ServerOptions


@dataclass(frozen=True, kw_only=True)
class Tenant:
    index: int = 0
    name: str = "default"
    key: bytes = field(default=b"", repr=False)
    """Empty if the server needs none."""
    weight: float = 1
    may_reset_cache: bool = True
    shares_cache: bool = True

    def salted(self, salt: bytes) -> bytes:
        """Keeps a request's salt within the tenant's cache. No `cache_salt` has the byte 0xff."""
        if self.shares_cache:
            return salt
        return hashlib.sha256(b"\xff" + self.name.encode() + b"\xff" + salt).digest()


class _Entry(Struct, forbid_unknown_fields=True):
    key: str
    weight: Annotated[float, Meta(ge=0.001, le=1e6)] = 1
    reset_cache: bool = False
    share_cache: bool = False


def read_tenants(options: ServerOptions) -> list[Tenant]:
    """There is always one at least."""
    keys = options.keys
    tenants = [
        Tenant(index=index, name=f"key-{index + 1}", key=os.fsencode(key))
        for index, key in enumerate(keys)
    ]
    for name, values in _read_tables(options.tenants).items():
        try:
            tenants.append(_tenant(name, values, tenants))
        except (ValidationError, ValueError) as error:
            raise StartupError(f"{options.tenants}: tenant {name!r}: {error}") from None
    return tenants or [Tenant()]


def _read_tables(path: str | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        tables = tomllib.loads(read_text(os.path.expanduser(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StartupError(f"{path}: not valid TOML: {error}") from None
    if not tables:  # Or the server would be open to all.
        raise StartupError(f'{path} has no tenants; write [NAME], and under it key = "KEY"')
    return tables


def _tenant(name: str, values: Any, earlier: list[Tenant]) -> Tenant:
    if not isinstance(values, dict):
        raise ValueError('it must be a table: [NAME], and under it key = "KEY"')
    entry = convert(values, _Entry)
    if not name or not name.isprintable():
        raise ValueError("its name must be printable text")
    if not entry.key or entry.key != entry.key.strip() or not entry.key.isprintable():
        raise ValueError("its key must be printable text, with no space at either end")
    for other in earlier:
        if other.name == name or other.key == entry.key.encode():
            raise ValueError(f"it has the name or the key of {other.name!r}")
    return Tenant(
        index=len(earlier),
        name=name,
        key=entry.key.encode(),
        weight=entry.weight,
        may_reset_cache=entry.reset_cache,
        shares_cache=entry.share_cache,
    )
