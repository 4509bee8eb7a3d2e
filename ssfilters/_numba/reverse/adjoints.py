"""What each instruction does to the adjoints, and which of its operands that needs from the tape."""

import re
from collections.abc import Callable

from ssfilters._numba.reverse import runtime
from ssfilters._numba.reverse.listing import (
    Instruction,
    NotDifferentiable,
    Value,
    adjoint_type,
    holds_doubles,
    members,
    offsets,
    split,
    typed,
)
from ssfilters._numba.reverse.slopes import SLOPES, Code, Number, plain_name

# Outside functions that move no float: Python's, which report errors, and Numba's own.
_PASSIVE = re.compile(
    r"@(_?Py|NRT_(incref|decref|MemInfo_call_dtor|Free|Allocate$)|numba_(gil_|do_raise|unpickle|runtime_"
    r"|attempt_nocopy_reshape)|llvm\.(?!mem|masked))"
)
_COPIES = ("memcpy", "memmove", "memset")


def is_flat(instruction: Instruction) -> bool:
    """Say whether an instruction's result is a constant, for all that the derivatives care."""
    if instruction.opcode == "call":
        return SLOPES.get(plain_name(instruction.call[1])) == ()
    return instruction.opcode in ("sitofp", "uitofp")


def writes_floats(instruction: Instruction) -> bool:
    """Say whether it may change a float in memory, by a store or a routine of LLVM's."""
    if instruction.opcode == "call":
        return plain_name(instruction.call[1]) in (*_COPIES, "masked.store", "masked.scatter")
    return instruction.opcode == "store" and holds_doubles(typed(instruction.rest).type)


def spread_numbers(source: dict[str, Instruction]) -> dict[str, Value]:
    """Return, by its name, the number of each vector that repeats one."""
    found = {}
    for name, each in source.items():
        if each.opcode == "shufflevector" and each.rest.endswith("zeroinitializer"):
            inserted = source.get(typed(split(each.rest)[0]).text)
            if inserted and inserted.opcode == "insertelement" and inserted.rest.endswith(" 0"):
                found[name] = typed(split(inserted.rest)[1])
    return {name: number for name, number in found.items() if number.real}


def check_call(instruction: Instruction) -> None:
    """Refuse a call of an outside function that may move floats unseen, as those of BLAS do."""
    name = plain_name(symbol := instruction.call[1])
    if not (_PASSIVE.match(symbol) or name in SLOPES or name in _COPIES or name.startswith("masked.")):
        raise NotDifferentiable(f"It calls {symbol}.")


class Adjoints:
    """Writes the reverse of a run of instructions. `sums` holds the adjoints so far, by their values' names.

    `taped` are the operands that it reads from the tape, at their offsets from `%{label}.top`.
    """

    def __init__(
        self, code: Code, active: set[str], spread: dict[str, Value], sums: dict[str, Number], label: str
    ) -> None:
        self.code, self.active, self._spread, self.sums, self._label = code, active, spread, sums, label
        self.taped, self.size = dict[Value, tuple[int, Number]](), 0

    def saved(self, value: Value, address: bool = False) -> Number:
        """Return an operand as it was. An `address` comes as an integer."""
        kind = (f"<{value.lanes} x i64>" if value.lanes else "i64") if address else value.type
        if not value.text.startswith("%"):
            # A global is a constant, outside the arena.
            return Number(self.code, Value(kind, "zeroinitializer" if address else value.text))
        if value.text in self._spread:
            # One number in every lane.
            return self._shuffled(
                kind, self._alone(kind, self.saved(self._spread[value.text]), "i32 0"), [0] * value.lanes
            )
        if value not in self.taped:
            place = self.code("i64", f"add i64 %{self._label}.top, {self.size}")
            pointer = self.code(kind + "*", f"inttoptr {place} to {kind}*")
            self.taped[value] = self.size, self.code(kind, f"load {kind}, {pointer}, align 8")
            self.size += 8 * max(value.lanes * ("i1>" not in kind), 1)
        return self.taped[value][1]

    def add(self, value: Value, part: Callable[[], Number]) -> None:
        """Add to a value's adjoint, if it has one."""
        if value.text in self.active:
            self.sums[value.text] = self.sums[value.text] + part() if value.text in self.sums else part()

    def _shadow(self, address: Number, kind: str, sink: int) -> tuple[Number, Number]:
        """Return a pointer to the adjoint of some memory, and that adjoint."""
        code = self.code
        offset = code("i64", f"sub {address}, %taping.arena")
        inside, outside = (
            code("i1", f"icmp ult {offset}, %taping.size"),
            code("i64", f"add i64 %taping.size, {sink}"),
        )
        place = code("i64", f"add {code('i64', f'select {inside}, {offset}, {outside}')}, %taping.shadow")
        pointer = code(kind + "*", f"inttoptr {place} to {kind}*")
        return pointer, code(kind, f"load {kind}, {pointer}, align 8")

    def _read(self, address: Number, adjoint: Number) -> None:
        pointer, before = self._shadow(address, adjoint.type, 0)
        self.code.lines.append(f"store {before + adjoint}, {pointer}, align 8")

    def _written(self, address: Number, kind: str, mask: Number | None = None) -> Number:
        pointer, adjoint = self._shadow(address, kind, runtime.SINK)
        left = adjoint.only_if(mask, False) if mask else adjoint.like(0.0)
        self.code.lines.append(f"store {left}, {pointer}, align 8")
        return adjoint.only_if(mask) if mask else adjoint

    def _lane(self, vector: Number, i: int) -> Number:
        return self.code(vector.type.split()[-1][:-1], f"extractelement {vector}, i32 {i}")

    def _total(self, vector: Number) -> Number:
        name = f"@llvm.vector.reduce.fadd.v{vector.value.lanes}f64"
        self.code.declared[name] = f"declare double {name}(double, {vector.type})"
        return self.code("double", f"call reassoc nsz double {name}(double 0.0, {vector})")

    def _alone(self, kind: str, number: Number, place: Number | str) -> Number:
        return self.code(kind, f"insertelement {kind} zeroinitializer, {number}, {place}")

    def _shuffled(self, kind: str, vector: Number, order: list[int]) -> Number:
        """Return lanes of a vector. The one past its last is zero."""
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {i}' for i in order)}>"
        return self.code(kind, f"shufflevector {vector}, {vector.type} zeroinitializer, {mask}")

    def _unshuffle(self, sources: list[Value], mask: Value, adjoint: Number) -> None:
        width = sources[0].lanes
        if mask.text == "zeroinitializer":
            return self.add(sources[0], lambda: self._alone(sources[0].type, self._total(adjoint), "i32 0"))
        order = re.findall(r"i32 (\w+)", mask.text) * (mask.lanes if "splat" in mask.text else 1)
        for side, source in enumerate(sources):
            takers = [
                [k for k, lane in enumerate(order) if lane == str(side * width + i)] for i in range(width)
            ]
            while any(takers) and source.text in self.active:
                picked = [lanes.pop() if lanes else mask.lanes for lanes in takers]
                self.add(source, lambda: self._shuffled(source.type, adjoint, picked))  # noqa: B023

    def _chain(self, name: str, operands: list[Value], result: Value, adjoint: Number) -> None:
        """Apply the chain rule. An adjoint of zero passes nothing on, though the slope be infinite or NaN."""
        known, moves = dict(zip("xy", operands, strict=False), f=result), adjoint.compare("une", 0.0)
        for operand, slope in zip(operands, SLOPES[name], strict=False):
            needs = [known[n] for n in slope.__code__.co_varnames[: slope.__code__.co_argcount]]
            self.add(operand, lambda: (adjoint * slope(*map(self.saved, needs))).only_if(moves))  # noqa: B023

    def effect(self, instruction: Instruction) -> None:
        """Reverse a write to memory."""
        if instruction.opcode == "store":
            value, target = map(typed, split(instruction.rest)[:2])
            if not Value(adjoint_type(value.type), "").real:
                raise NotDifferentiable(str(instruction))
            adjoint = self._written(self.saved(target, True), adjoint_type(value.type))
            return self.add(value, lambda: adjoint)
        _, symbol, (first, second, *rest) = instruction.call
        if (name := plain_name(symbol)) in _COPIES:
            source = "i64 0" if name == "memset" else self.saved(second, True)
            given = f"{self.saved(first, True)}, {source}, {self.saved(rest[0])}"
            return self.code.lines.append(
                f"call void @undo.{name.replace('set', 'cpy')}(i64* %taping, {given})"
            )
        if not first.real:
            return None
        address, mask = self.saved(second, True), self.saved(rest[-1])
        if name == "masked.store":
            adjoint = self._written(address, first.type, mask)
            return self.add(first, lambda: adjoint)
        for i in reversed(range(first.lanes)):
            lane = self._written(self._lane(address, i), "double", self._lane(mask, i))
            self.add(first, lambda: self._alone(first.type, lane, f"i32 {i}"))  # noqa: B023
        return None

    def _called(self, instruction: Instruction, adjoint: Number) -> None:
        kind, symbol, given = instruction.call
        name, result = plain_name(symbol), Value(kind, instruction.result)
        if name in ("fmuladd", "fma"):
            self._chain("fmul", given[:2], result, adjoint)
            self.add(given[2], lambda: adjoint)
        elif name in ("masked.load", "masked.gather"):
            source, mask = self.saved(given[0], True), self.saved(given[-2])
            self.add(given[-1], lambda: adjoint.only_if(mask, False))
            if name == "masked.load":
                self._read(source, adjoint.only_if(mask))
            for i in range(source.value.lanes):
                self._read(self._lane(source, i), self._lane(adjoint.only_if(mask), i))
        elif name == "vector.reduce.fadd":
            vector = given[1]
            self.add(given[0], lambda: adjoint)
            self.add(
                vector,
                lambda: self._shuffled(
                    vector.type, self._alone(vector.type, adjoint, "i32 0"), [0] * vector.lanes
                ),
            )
        elif name in SLOPES:
            self._chain(name, given, result, adjoint)
        else:
            raise NotDifferentiable(f"It calls {symbol}.")

    def _member(self, whole: Value, inserted: list[Value], k: int, adjoint: Number) -> None:
        """Reverse the reading of a tuple's member, or its replacing."""
        member, place = members(whole.type)[k], f"i32 {offsets(whole.type)[k] // 8}"
        if members(member) or any(not value.text for value in inserted):
            raise NotDifferentiable("It has doubles in a tuple of tuples.")
        if not inserted:
            self.add(whole, lambda: self._alone(adjoint_type(whole.type), adjoint, place))
        elif member == "double":
            self._replaced(whole, inserted[0], place, adjoint)
        else:
            self.add(whole, lambda: adjoint)

    def _replaced(self, whole: Value, number: Value, place: Number | str, adjoint: Number) -> None:
        self.add(number, lambda: self.code("double", f"extractelement {adjoint}, {place}"))
        self.add(whole, lambda: self.code(adjoint.type, f"insertelement {adjoint}, double 0.0, {place}"))

    def value(self, instruction: Instruction, adjoint: Number) -> None:
        """Pass the adjoint of an instruction's result to its operands."""
        opcode, parts = instruction.opcode, split(instruction.rest.removesuffix(", align 8"))
        if opcode == "call":
            return self._called(instruction, adjoint)
        first, *others = map(typed, parts)
        if opcode in ("fadd", "fsub", "fmul", "fdiv", "frem"):
            others = [Value(first.type, parts[1])]
        match opcode:
            case "load":
                self._read(self.saved(others[0], True), adjoint)
            case "fadd" | "fsub":
                self.add(first, lambda: adjoint)
                self.add(others[0], lambda: adjoint if opcode == "fadd" else -adjoint)
            case "fmul" | "fdiv" | "frem":
                self._chain(opcode, [first, *others], Value(first.type, instruction.result), adjoint)
            case "fneg" | "freeze":
                self.add(first, lambda: -adjoint if opcode == "fneg" else adjoint)
            case "select":
                self.add(others[0], lambda: adjoint.only_if(self.saved(first)))
                self.add(others[1], lambda: adjoint.only_if(self.saved(first), False))
            case "extractelement":
                self.add(first, lambda: self._alone(adjoint_type(first.type), adjoint, self.saved(others[0])))
            case "insertelement":
                self._replaced(first, others[0], self.saved(others[1]), adjoint)
            case "extractvalue" | "insertvalue":
                self._member(first, others[:-1], int(parts[-1]), adjoint)
            case "shufflevector":
                self._unshuffle([first, others[0]], others[1], adjoint)
            case "bitcast" if adjoint_type(first.type) == adjoint.type:
                self.add(Value(first.type, first.text.partition(" to ")[0]), lambda: adjoint)
            case _:
                raise NotDifferentiable(str(instruction))
        return None
