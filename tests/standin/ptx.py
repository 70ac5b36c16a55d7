"""Parses the PTX of one kernel, as Triton writes it."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from standin.errors import UnknownInstructionError
from standin.values import STORAGE, bits_of


class Register(NamedTuple):
    name: str
    bits: int


class Address(NamedTuple):
    base: "Operand"
    offset: int


Operand = Register | Address | int | str | list["Operand"]
"""An int is a literal, or a float literal's bits. A str is a label or a parameter's name."""

SPECIAL_REGISTERS = (
    *(f"%{name}.{axis}" for name in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz"),
    "%laneid",
)


@dataclass(frozen=True)
class Instruction:
    """For `@!%p1 cvt.rn.f32.s32`, the opcode is cvt, the modifier rn, and the types f32 and s32."""

    name: str
    opcode: str
    modifiers: tuple[str, ...]
    types: tuple[str, ...]
    operands: list[Operand]
    guard: Register | None
    guard_is_negated: bool
    source: str
    """The file and line of the Triton code."""

    def allow(self, *modifiers: str) -> None:
        """Refuses other modifiers, since ignoring one could change the result."""
        if not set(self.modifiers) <= set(modifiers):
            raise self.unknown()

    def unknown(self) -> UnknownInstructionError:
        return UnknownInstructionError(f"the stand-in GPU lacks {self.name} ({self.source})")


@dataclass
class Kernel:
    name: str
    parameters: dict[str, int]
    """The bits of each, in order."""
    pointers: set[str]
    """The parameters that point to global memory."""
    instructions: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)


def parse(text: str) -> Kernel:
    files = dict(re.findall(r'\.file\s+(\d+)\s+"(?:[^"]*/)?([^"]*)"', text))
    text = re.sub(r"//.*", "", text).partition(".section")[0]
    entry = re.search(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*)", text, re.DOTALL)
    name, signature, body = entry.groups()
    parameters = re.findall(r"\.param \.(\w+)([^,]*) (\w+)", signature)
    kernel = Kernel(
        name,
        parameters={name: bits_of(type) for type, _, name in parameters},
        pointers={name for _, attributes, name in parameters if ".ptr" in attributes},
    )
    # Labels and line numbers are the only statements that have no semicolon.
    body = re.sub(r"(?m)^\s*(\.loc\s.*|[$\w]+:)", r"\1;", body)
    names: dict[str, Operand] = {name: Register(name, 32) for name in SPECIAL_REGISTERS}
    names["global_smem"] = 0  # Triton's one shared array.
    source = name
    for statement in body.split(";"):
        statement = statement.lstrip("{} \t\n").rstrip()  # Braces here only open or close a scope.
        if re.match(r"\.loc\s", statement):
            _, file, line, *_ = statement.split()
            source = f"{files.get(file, name)}:{line}"
        elif statement.startswith(".reg"):
            names |= _declared(statement)
        elif statement.endswith(":"):
            kernel.labels[statement[:-1]] = len(kernel.instructions)
        elif statement and not statement.startswith((".pragma", ".file")):
            kernel.instructions.append(_instruction(statement, names, source))
    return kernel


def _declared(statement: str) -> dict[str, Register]:
    """`.reg .b32 %r<3>, x` declares %r0, %r1, %r2 and x."""
    type, declarations = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", statement, re.DOTALL).groups()
    names = []
    for name, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", declarations):
        names += [f"{name}{index}" for index in range(int(count))] if count else [name]
    return {name: Register(name, bits_of(type)) for name in names}


def _instruction(statement: str, names: dict[str, Operand], source: str) -> Instruction:
    pattern = r"(?:@(!?)(\S+)\s+)?([\w.:]+)\s*(.*)"
    negation, guard, name, operands = re.fullmatch(pattern, statement, re.DOTALL).groups()
    opcode, *suffixes = name.split(".")
    return Instruction(
        name=name,
        opcode=opcode,
        modifiers=tuple(suffix for suffix in suffixes if suffix not in STORAGE),
        types=tuple(suffix for suffix in suffixes if suffix in STORAGE),
        operands=_operands(operands, names),
        guard=names[guard] if guard else None,
        guard_is_negated=bool(negation),
        source=source,
    )


def _operands(text: str, names: dict[str, Operand]) -> list[Operand]:
    pieces = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", text)
    return [_operand(piece, names) for piece in pieces]


def _operand(text: str, names: dict[str, Operand]) -> Operand:
    if text in names:
        return names[text]
    if text.startswith("{"):
        return _operands(text[1:-1], names)
    if text.startswith("["):
        base, _, offset = text[1:-1].partition("+")
        return Address(_operand(base.strip(), names), int(offset.strip() or "0", 0))
    if "|" in text:  # Two destinations.
        return [_operand(part, names) for part in text.split("|")]
    if text.startswith("global_smem+"):
        return int(text.partition("+")[2])
    if text.startswith(("0f", "0F", "0d", "0D")):
        return int(text[2:], 16)
    if text[0].isdigit() or text[0] == "-":
        return int(text.rstrip("U"), 0)
    return text
