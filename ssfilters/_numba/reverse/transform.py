"""Turns a compiled function into one that also writes a tape, and one that runs back over that tape.

The tape gets each block's way in, and the operands and addresses that the derivatives need. So the reverse
retraces the same path, and no memory need be restored. A taped function takes the shared record as a last
argument, and leaves the address of its reverse on top of the tape.
"""

import functools
import itertools
import re

from ssfilters._numba.reverse import runtime
from ssfilters._numba.reverse.adjoints import Adjoints, check_call, is_flat, spread_numbers, writes_floats
from ssfilters._numba.reverse.listing import (
    NAME,
    Function,
    Instruction,
    Listing,
    NotDifferentiable,
    Value,
    adjoint_type,
    holds_doubles,
    members,
    split,
    typed,
)
from ssfilters._numba.reverse.slopes import Code, Number

_REVERSE, _TRAITS = "void (i64*)*", "noinline nounwind optsize"


def _result_type(instruction: Instruction) -> str:
    """Return the result's type, if it may hold a double."""
    opcode, rest = instruction.opcode, instruction.rest
    if opcode in ("fcmp", "icmp", "getelementptr", "alloca") or not instruction.result:
        return ""
    if " to " in rest and opcode != "call":
        return rest.rpartition(" to ")[2]
    kinds = [typed(part).type for part in split(rest)]
    if opcode == "extractvalue":
        return functools.reduce(lambda kind, k: members(kind)[int(k)], kinds[1:], kinds[0])
    if opcode == "shufflevector":
        return kinds[2].replace("i32", kinds[0].split()[-1][:-1])
    return kinds[0].split()[-1][:-1] if opcode == "extractelement" else kinds[opcode == "select"]


class _Transform:
    def __init__(self, name: str, listing: Listing, names: dict[str, str], declared: dict[str, str]) -> None:
        self.function, self.listing, self.names, self.own = listing[name], listing, names, names[name]
        self.forward, self.backward = Code(declared, "taping.f"), Code(declared, "taping.r")
        self.numbers = {label: k for k, label in enumerate(self.function.blocks)}
        self.before: dict[str, list[str]] = {label: [] for label in self.numbers}
        for label, block in self.function.blocks.items():
            for after in re.findall(rf"label ({NAME.pattern})", block[-1].rest):
                self.before[after].append(label)
        self._find_active(self.function)

    def _is_taped(self, instruction: Instruction) -> bool:
        return instruction.opcode == "call" and (
            instruction.call[1] in self.names or instruction.call[1][0] == "%"
        )

    def _find_active(self, function: Function) -> None:
        """Find the values that lead to memory or to a call. Those that leave their block get a cell."""
        placed = [(label, each) for label, block in function.blocks.items() for each in block]
        source = {each.result: each for _, each in placed}
        kinds = {given.text: given.type for given in function.arguments}
        kinds |= {each.result: _result_type(each) for _, each in placed if not is_flat(each)}
        # LLVM may load, store or clear doubles as whole numbers.
        moved = {
            name
            for name, each in source.items()
            if re.fullmatch(r"i64|<\d+ x i64>", kinds.get(name, ""))
            and (each.opcode == "load" or (each.opcode == "bitcast" and "double" in each.rest))
        }
        self.kinds = {n: adjoint_type(k) for n, k in kinds.items() if n in moved or holds_doubles(k)}
        self.effects = {
            id(each)
            for _, each in placed
            if writes_floats(each)
            or (each.opcode == "store" and self._stores_bits(typed(split(each.rest)[0])))
        }
        self.active, users = (
            set[str](),
            [each for _, each in placed if id(each) in self.effects or self._is_taped(each)],
        )
        for each in users:
            # An address or an index is no float, though it was loaded as one might be.
            text = split(each.rest)[0] if each.opcode == "store" else each.rest
            names = [
                n
                for n in NAME.findall(text)
                if n in self.kinds and (n not in moved or each.opcode in ("store", "bitcast"))
            ]
            if each.opcode == "bitcast" and not names:
                raise NotDifferentiable(str(each))
            users += [source[n] for n in dict.fromkeys(names) if n not in self.active and n in source]
            self.active.update(names)
        self.spread = spread_numbers(source)
        home = {each.result: label for label, each in placed}
        crossing = (
            n
            for label, each in placed
            for n in NAME.findall(each.rest)
            if each.opcode == "phi" or home.get(n) != label
        )
        self.cells = {
            name: f"%taping.cell.{k}" for k, name in enumerate(dict.fromkeys(crossing)) if name in self.active
        }
        if (
            any(not Value(self.kinds[name], "").real for name in self.active)
            or Value(function.returns, "").real
        ):
            raise NotDifferentiable(f"{self.own} passes doubles in a form that is not known.")

    def _stores_bits(self, value: Value) -> bool:
        whole = re.fullmatch(r"i64|<\d+ x i64>", value.type)
        return bool(whole and (value.text in self.kinds or value.text in ("0", "zeroinitializer")))

    @staticmethod
    def _exchange(code: Code, place: int, value: object = None) -> Number:
        """Return a word of the shared record, or write one."""
        pointer = code("i64*", runtime.word(place))
        if value is None:
            return code("i64", f"load i64, {pointer}")
        code.lines.append(f"store {value}, {pointer}")
        return pointer

    def _around_call(self, code: Code, line: str) -> None:
        self._exchange(code, runtime.TOP, code("i64", "load i64, i64* %taping.top"))
        code.lines += [line]
        code.lines.append(f"store {self._exchange(code, runtime.TOP)}, i64* %taping.top")

    def _argument(self, k: int) -> Number:
        return self.backward(
            "double*", f"bitcast {self.backward('i64*', runtime.word(runtime.ARGUMENTS + k))} to double*"
        )

    def _push(self, values: dict[Value, tuple[int, Number]], size: int, bounded: bool) -> None:
        """Write operands on the tape. On a full one, loops stay at its limit, past which is room."""
        code = self.forward
        top = code("i64", "load i64, i64* %taping.top")
        for value, (offset, read) in values.items():
            kept = value if value.type == read.type else code(read.type, f"ptrtoint {value} to {read.type}")
            pointer = code(read.type + "*", f"inttoptr {code('i64', f'add {top}, {offset}')} to {read.type}*")
            code.lines.append(f"store {kept}, {pointer}, align 8")
        top = code("i64", f"add {top}, {size}")
        if bounded:
            top = code.call("i64", "@llvm.umin.i64", top.value, Value("i64", "%taping.limit"))
        code.lines.append(f"store {top}, i64* %taping.top")

    def _copy(self, each: Instruction) -> None:
        """Write an instruction into the taped function. Its floats must lie in the arena."""
        code, kind = self.forward, split(each.rest)[0] if each.rest else ""
        # LLVM lets variables of any types share a slot of the stack.
        if each.opcode == "alloca":
            if len([part for part in split(each.rest) if not part.startswith("align")]) > 1:
                raise NotDifferentiable(str(each))
            pointer = "ptr" if kind == "ptr" else kind + "*"
            size = code(
                "i64", f"ptrtoint {code(pointer, f'getelementptr {kind}, {pointer} null, i64 1')} to i64"
            )
            start = code("i64", f"call i64 @heap.take(i64* %taping, {size})")
            spare, full = code(pointer, f"alloca {each.rest}"), code("i1", f"icmp eq {start}, 0")
            own = code(pointer, f"inttoptr {start} to {pointer}")
            code.lines.append(f"{each.result} = select {full}, {spare}, {own}")
        elif each.opcode != "call":
            code.lines.append(str(each))
        elif (call := each.call)[1].startswith(runtime.ALLOCATORS):
            start = code("i64", f"call i64 @heap.array(i64* %taping, {call[2][0]})")
            code.lines.append(f"{each.result} = inttoptr {start} to {call[0]}")
        elif not self._is_taped(each):
            check_call(each)
            code.lines.append(str(each))
        else:
            returns, callee, given = call
            frees = callee[0] == "%" or not any(
                a in self.listing.definitions[n]
                for n in self.listing.reached(callee)
                for a in runtime.ALLOCATORS
            )
            if callee[0] == "%":
                kinds = ", ".join(value.type for value in given)
                callee = code("", f"bitcast {returns} ({kinds})* {callee} to {returns} ({kinds}, i64*)*").text
            heap, arguments = (
                self._exchange(code, runtime.HEAP),
                ", ".join([*map(str, given), "i64* %taping"]),
            )
            self._around_call(
                code, str(each._replace(rest=f"{returns} {self.names.get(callee, callee)}({arguments})"))
            )
            if frees:
                self._exchange(code, runtime.HEAP, heap)

    def _taken(self, name: str, sums: dict[str, Number]) -> Number | None:
        """Return a value's whole adjoint, and clear its cell for the loop's earlier turn."""
        adjoint = sums.pop(name, None)
        if name not in self.cells:
            return adjoint
        kind, cell = self.kinds[name], self.cells[name]
        kept = self.backward(kind, f"load {kind}, {kind}* {cell}")
        self.backward.lines.append(f"store {kind} zeroinitializer, {kind}* {cell}")
        return adjoint + kept if adjoint else kept

    def _keep(self, name: str, adjoint: Number) -> None:
        cell = f"{adjoint.type}* {self.cells[name]}"
        self.backward.lines.append(
            f"store {self.backward(adjoint.type, f'load {adjoint.type}, {cell}') + adjoint}, {cell}"
        )

    def _reverse_call(self, each: Instruction, adjoints: Adjoints) -> None:
        code, (_, callee, given) = self.backward, each.call
        below = code("i64", f"sub {code('i64', 'load i64, i64* %taping.top')}, 8")
        address = code(
            _REVERSE, f"load {_REVERSE}, {code(_REVERSE + '*', f'inttoptr {below} to {_REVERSE}*')}"
        )
        target = self.names[callee] + ".reverse" if callee in self.names else address.text
        self._around_call(code, f"call void {target}(i64* %taping)")
        for k, value in enumerate(given):
            if value.text in self.active and value.type not in ("double", "i64"):
                raise NotDifferentiable("It passes several doubles as one argument.")
            if value.real:
                adjoints.add(value, lambda: code("double", f"load double, {self._argument(k)}"))  # noqa: B023

    def _block(self, label: str, block: list[Instruction]) -> None:
        """Write a block in both directions. Calls cut it into runs, each with its own stretch of the tape."""
        number, code, sums = self.numbers[label], self.backward, dict[str, Number]()
        phis, ways = [each for each in block if each.opcode == "phi"], list(dict.fromkeys(self.before[label]))
        cuts = [len(phis), *(k for k, each in enumerate(block) if self._is_taped(each)), len(block) - 1]
        code.lines.append(f"taping.back.{number}:")
        runs, way = [], Value("i64", f"%taping.way.{number}")
        for k, (start, stop) in reversed(list(enumerate(itertools.pairwise(cuts)))):
            adjoints, opening = (
                Adjoints(code, self.active, self.spread, sums, f"taping.{number}.{k}"),
                len(code.lines),
            )
            for each in reversed(block[start + (k > 0) : stop]):
                if id(each) in self.effects:
                    adjoints.effect(each)
                elif each.result in self.active and (adjoint := self._taken(each.result, sums)):
                    adjoints.value(each, adjoint)
            came = adjoints.saved(way) if k == 0 and len(ways) > 1 else None
            top = f"%taping.{number}.{k}.top"
            code.lines[opening:opening] = [
                f"{top}.after = load i64, i64* %taping.top",
                f"{top} = sub i64 {top}.after, {adjoints.size}",
                f"store i64 {top}, i64* %taping.top",
            ]
            if k:
                self._reverse_call(block[start], adjoints)
            runs.append((block[start:stop], adjoints))
        self._leave(label, phis, ways, came, sums)
        self.forward.lines += [label[1:] + ":", *map(str, phis)]
        if len(ways) > 1:
            choices = ", ".join(f"[{ways.index(earlier)}, {earlier}]" for earlier in self.before[label])
            self.forward.lines.append(f"{way.text} = phi i64 {choices}")
        for k, (instructions, adjoints) in enumerate(reversed(runs)):
            for each in instructions:
                self._copy(each)
            self._push(adjoints.taped, adjoints.size, k == 0 and len(ways) > 1)
        if block[-1].opcode == "ret":
            ending = [Value("i64", str(number)), Value(_REVERSE, self.own + ".reverse")]
            self._push({value: (8 * k, Number(code, value)) for k, value in enumerate(ending)}, 16, True)
            self._exchange(self.forward, runtime.TOP, self.forward("i64", "load i64, i64* %taping.top"))
        self.forward.lines.append(str(block[-1]))

    def _leave(
        self,
        label: str,
        phis: list[Instruction],
        ways: list[str],
        came: Number | None,
        sums: dict[str, Number],
    ) -> None:
        """End a block's reverse: keep earlier values' adjoints, and go to the block that came before."""
        code, number = self.backward, self.numbers[label]
        joined = [(each, self._taken(each.result, sums)) for each in phis if each.result in self.active]
        for name, adjoint in sums.items():
            self._keep(name, adjoint)
        if not ways:
            for k, given in enumerate(self.function.arguments):
                if given.real:
                    code.lines.append(
                        f"store {self._taken(given.text, {}) or 'double 0.0'}, {self._argument(k)}"
                    )
            self._exchange(code, runtime.TOP, code("i64", "load i64, i64* %taping.top"))
            return code.lines.append("ret void")
        cases = " ".join(f"i64 {k}, label %taping.from.{number}.{k}" for k in range(1, len(ways)))
        code.lines.append(f"switch {came or 'i64 0'}, label %taping.from.{number}.0 [{cases}]")
        for k, earlier in enumerate(ways):
            code.lines.append(f"taping.from.{number}.{k}:")
            for each, total in joined:
                incoming = {
                    origin: name
                    for name, origin in (split(pair[1:-1]) for pair in split(typed(each.rest).text))
                }
                if total and incoming[earlier] in self.active:
                    self._keep(incoming[earlier], total)
            code.lines.append(f"br label %taping.back.{self.numbers[earlier]}")
        return None

    def text(self, linkage: str) -> str:
        """Return the two functions."""
        function, code = self.function, self.backward
        for opening in (self.forward, code):
            opening.lines += ["taping.entry:", "%taping.top = alloca i64"]
        self.forward.lines += [f"%taping.limit = add {self._exchange(self.forward, runtime.LIMIT)}, 0"]
        self.forward.lines += [f"store {self._exchange(self.forward, runtime.TOP)}, i64* %taping.top"]
        self.forward.lines.append(f"br label {next(iter(function.blocks))}")
        for name, cell in self.cells.items():
            kind = self.kinds[name]
            code.lines += [f"{cell} = alloca {kind}", f"store {kind} zeroinitializer, {kind}* {cell}"]
        top = code("i64", f"sub {self._exchange(code, runtime.TOP)}, 16")
        left = code("i64", f"load i64, {code('i64*', f'inttoptr {top} to i64*')}")
        ends = [self.numbers[label] for label, block in function.blocks.items() if block[-1].opcode == "ret"]
        cases = " ".join(f"i64 {k}, label %taping.back.{k}" for k in ends)
        code.lines += [
            runtime.SPAN,
            f"store {top}, i64* %taping.top",
            f"switch {left}, label %taping.never [{cases}]",
            "taping.never:",
            "unreachable",
        ]
        for label, block in function.blocks.items():
            self._block(label, block)
        arguments = ", ".join([*map(str, function.arguments), "i64* %taping"])
        forward, backward = "\n".join(self.forward.lines), "\n".join(code.lines)
        return (
            f"define {linkage} {function.returns} {self.own}({arguments}) {_TRAITS} {{\n{forward}\n}}\n"
            f"define internal void {self.own}.reverse(i64* %taping) {_TRAITS} {{\n{backward}\n}}\n"
        )


def taped_module(text: str, root: str, name: str) -> str:
    """Return a module that defines `name` as the taped form of the function `root` of this one."""
    listing, declared = Listing(text), dict(runtime.DECLARED)
    reached = listing.reached("@" + root if "@" + root in listing.definitions else f'@"{root}"')
    kept = [symbol for symbol in reached if symbol.startswith("@NRT_")]
    names = {symbol: f"@{name}{f'.{k}' * (k > 0)}" for k, symbol in enumerate(reached) if symbol not in kept}
    parts = [
        _Transform(symbol, listing, names, declared).text("internal" * (own != "@" + name))
        for symbol, own in names.items()
    ]
    parts += [line for symbol, line in declared.items() if symbol + "(" not in listing.header]
    return "\n".join(
        [listing.header, runtime.ROUTINES, *parts, *(listing.definitions[symbol] for symbol in kept)]
    )
