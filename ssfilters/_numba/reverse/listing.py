"""Reads LLVM's listing of a module into functions, blocks and instructions."""

import re
from typing import NamedTuple

_WORD = r'(?:"[^"]*"|[-\w$.]+)'
NAME, SYMBOL = re.compile("%" + _WORD), re.compile("@" + _WORD)
_FLOATS = re.compile(r"double|<(\d+) x double>")
# What LLVM has proved of the original code, and need not hold of code that also writes a tape.
_PROOFS = re.compile(
    r", ![\w.]+ !\d+| #\d+|(?<= )(?:(?:must|no)?tail|fastcc|noundef|nonnull|noalias|nocapture|readonly"
    r"|readnone|writeonly|writable|returned|immarg|align \d+|nnan|ninf|nsz|arcp|contract|afn|reassoc|fast"
    r"|(?:dereferenceable\w*|range|captures|nofpclass|initializes)\((?:[^()]|\([^()]*\))*\)) "
)
_HINTS = re.compile(r"@llvm\.(?:lifetime|assume|experimental\.noalias|dbg)")
_CALL = re.compile(rf"(.*?) ([%@]{_WORD})\((.*)\)$")


class NotDifferentiable(Exception):
    """The code runs as Python, or has an instruction whose derivative is not known."""


class Value(NamedTuple):
    """An operand with its type."""

    type: str
    text: str

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def lanes(self) -> int:
        """The length of a vector, or zero."""
        return int(found[1]) if (found := re.fullmatch(r"<(\d+) x .*>", self.type)) else 0

    @property
    def real(self) -> bool:
        """Whether it is a double, or a vector of them."""
        return bool(_FLOATS.fullmatch(self.type))


def split(text: str, separator: str = ",") -> list[str]:
    """Split a text at the separators that no bracket or quotation holds."""
    parts, depth, start = [], 0, 0
    for found in re.finditer(r'"[^"]*"|[][(){}<>]|' + separator, text):
        if found[0] == separator and not depth:
            parts.append(text[start : found.start()].strip())
            start = found.end()
        depth += (found[0] in "[({<") - (found[0] in "])}>")
    return [*parts, text[start:].strip()] if text else []


def members(kind: str) -> list[str]:
    """Return the types in an array or a structure, and none for any other type."""
    if array := re.fullmatch(r"\[(\d+) x (.*)\]", kind):
        return [array[2]] * int(array[1])
    return split(kind[1:-1].strip()) if kind.endswith("}") else []


def holds_doubles(kind: str) -> bool:
    """Say whether a type is a double, or has one inside."""
    return Value(kind, "").real or any(map(holds_doubles, members(kind)))


def offsets(kind: str) -> list[int]:
    """Return where each member of a tuple starts, in bytes, and where the last ends."""
    found, end = [], 0
    for member in members(kind):
        if members(member):
            size, alignment = -(-offsets(member)[-1] // 8) * 8, 8
        else:
            size = alignment = {"i1": 1, "i8": 1, "i16": 2, "i32": 4, "float": 4}.get(member, 8)
        found.append(-(-end // alignment) * alignment)
        end = found[-1] + size
    return [*found, end]


def adjoint_type(kind: str) -> str:
    """Return an adjoint's type. A tuple's is a vector of its words, and an integer's a double."""
    return f"<{-(-offsets(kind)[-1] // 8)} x double>" if members(kind) else kind.replace("i64", "double")


def typed(text: str) -> Value:
    """Read a type and what follows it."""
    kind, *rest = split(text, " ")
    return Value(kind, " ".join(rest))


class Instruction(NamedTuple):
    """One line, as `result = opcode rest`."""

    result: str
    opcode: str
    rest: str

    def __str__(self) -> str:
        return f"{self.result}{' = ' * bool(self.result)}{self.opcode} {self.rest}"

    @property
    def call(self) -> tuple[str, str, list[Value]]:
        """A call's type, callee and arguments."""
        if (found := _CALL.match(self.rest)) is None:
            raise NotDifferentiable(str(self))
        return found[1], found[2], [typed(part) for part in split(found[3])]


class Function(NamedTuple):
    """The first block is its entry."""

    returns: str
    arguments: list[Value]
    blocks: dict[str, list[Instruction]]


def _function(text: str) -> Function:
    # Values without a name are numbered in order, and others will come between them.
    text = re.sub(r"(?m)(%|^)(\d+)\b", r"\1unnamed.\2", _PROOFS.sub("", text))
    header, *lines = re.sub(r"\[\n(?s:.*?)\]", lambda cases: " ".join(cases[0].split()), text).splitlines()
    returns, arguments = re.match(rf"define .*?(\S+) @{_WORD}\((.*)\)", header).groups()  # type: ignore[union-attr]
    blocks: dict[str, list[Instruction]] = {}
    for line in lines[:-1]:
        if label := re.match(_WORD + "(?=:)", line):
            block = blocks["%" + label[0]] = []
        elif (found := re.match(rf"  (?:(%{_WORD}) = )?(\w+) ?(.*)", line)) and not _HINTS.search(line):
            if not blocks:
                block = blocks[f"%unnamed.{arguments.count('%unnamed.')}"] = []
            block.append(Instruction(found[1] or "", found[2], found[3]))
    return Function(returns, [typed(part) for part in split(arguments)], blocks)


class Listing:
    """A module's text. `header` is all of it but the functions that it defines."""

    def __init__(self, text: str) -> None:
        definition = re.compile(rf"(?ms)^define [^@]*(@{_WORD}).*?^}}$")
        self.definitions = {found[1]: found[0] for found in definition.finditer(text)}
        self.header, self._read = definition.sub("", text), dict[str, Function]()

    def __getitem__(self, name: str) -> Function:
        if name not in self._read:
            self._read[name] = _function(self.definitions[name])
        return self._read[name]

    def reached(self, root: str) -> list[str]:
        """Return the function, and all the defined ones that it leads to."""
        names = [root]
        for name in names:
            names += [
                n
                for n in dict.fromkeys(SYMBOL.findall(self.definitions[name]))
                if n not in names and n in self.definitions
            ]
        return names
