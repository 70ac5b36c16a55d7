"""The links, files and functions that the manual names exist."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    "README.md",
    "examples/README.md",
    *sorted(f"docs/{p.name}" for p in ROOT.glob("docs/*.md")),
]
PATH = r"(?:engine|kernels|server|scripts|tests|docs|examples)/[\w./-]*"
NAME = r"`[A-Za-z_][\w.]*`"

pytestmark = pytest.mark.parametrize("page", PAGES)


def prose(page: Path) -> str:
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def definitions(body: list[ast.stmt], prefix: str = "") -> set[str]:
    """The names that a module defines, with the members of a class as `Class.member`."""
    names = set()
    for node in body:
        match node:
            case ast.ClassDef(name=name):
                names |= {prefix + name} | definitions(node.body, f"{prefix}{name}.")
            case (
                ast.FunctionDef(name=name)
                | ast.AsyncFunctionDef(name=name)
                | ast.Assign(targets=[ast.Name(id=name)])
                | ast.AnnAssign(target=ast.Name(id=name))
            ):
                names.add(prefix + name)
    return names


def test_links_lead_to_a_file_and_a_heading(page):
    source = ROOT / page
    for link in re.findall(r"\]\((?!https://)(.*?)\)", prose(source)):
        path, _, anchor = link.partition("#")
        target = source.parent / path if path else source
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_to_the_page(page):
    assert page == "README.md" or f"]({page})" in prose(ROOT / "README.md")


def test_paths_exist(page):
    paths = re.findall(rf"(?<![\w/.-]){PATH}", (ROOT / page).read_text())
    assert [path for path in paths if not (ROOT / path.rstrip(".")).exists()] == []


def test_names_are_defined_in_the_file_that_is_given(page):
    """The manual points into the code as `folder/file.py`: `name`, `Class.method`."""
    pointers = re.findall(rf"`({PATH})`:\s+({NAME}(?:,\s+{NAME})*)", prose(ROOT / page))
    for path, names in pointers:
        source = (ROOT / path).read_text()
        is_python = path.endswith(".py")
        defined = definitions(ast.parse(source).body) if is_python else re.findall(r"\w+", source)
        for name in re.findall("`(.*?)`", names):
            assert name in defined, f"{path} does not define {name}"
