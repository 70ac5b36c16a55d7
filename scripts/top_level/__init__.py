"""The same names as `klpm.engine`. This folder installs as the package `klpm` itself."""

import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from klpm.engine import *  # noqa: F403

# An editable install finds the other folders by their __init__.py, which kernels/ must not have.
if os.path.basename(os.path.dirname(__file__)) == "top_level":
    kernels = sys.modules["klpm.kernels"] = module_from_spec(
        ModuleSpec("klpm.kernels", None, is_package=True)
    )
    kernels.__path__.append(os.path.abspath(f"{__file__}/../../../kernels"))


def __getattr__(name: str) -> Any:
    # Imported on first use, since every process of klpm runs this file.
    engine = import_module("klpm.engine") if name[0].isupper() or name == "__all__" else None
    if engine and name in (*engine.__all__, "__all__"):
        return getattr(engine, name)
    raise AttributeError(f"module 'klpm' has no attribute {name!r}")
