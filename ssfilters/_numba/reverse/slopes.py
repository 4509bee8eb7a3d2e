"""The derivatives of the elementary functions, written as instructions."""

import math
import re
import struct
from collections.abc import Callable

from ssfilters._numba.reverse.listing import Value


class Code:
    """Lines of instructions. `declared` collects the outside functions that they call, by their names."""

    def __init__(self, declared: dict[str, str], prefix: str) -> None:
        self.lines, self.declared, self._prefix, self._count = list[str](), declared, prefix, 0

    def __call__(self, kind: str, text: str) -> "Number":
        """Add an instruction, and return its result, which has this type."""
        self._count += 1
        self.lines.append(f"%{self._prefix}.{self._count} = {text}")
        return Number(self, Value(kind, f"%{self._prefix}.{self._count}"))

    def call(self, kind: str, name: str, *arguments: Value) -> "Number":
        """Call an outside function."""
        self.declared[name] = f"declare {kind} {name}({', '.join(given.type for given in arguments)})"
        return self(kind, f"call {kind} {name}({', '.join(map(str, arguments))})")


class Number:
    """A value whose arithmetic adds instructions to its code."""

    def __init__(self, code: Code, value: Value) -> None:
        self.code, self.value, self.type, self.text = code, value, value.type, value.text

    def __str__(self) -> str:
        return str(self.value)

    def like(self, other: "Number | float") -> "Number":
        """Return a constant in this one's type."""
        if isinstance(other, Number):
            return other
        text, lanes = "0x" + struct.pack(">d", other).hex(), self.value.lanes
        return Number(
            self.code, Value(self.type, f"<{', '.join(['double ' + text] * lanes)}>" if lanes else text)
        )

    def _with(self, opcode: str, other: "Number | float") -> "Number":
        return self.code(self.type, f"{opcode} nsz contract {self}, {self.like(other).text}")

    def __add__(self, other: "Number | float") -> "Number":
        return self._with("fadd", other)

    def __sub__(self, other: "Number | float") -> "Number":
        return self._with("fsub", other)

    def __mul__(self, other: "Number | float") -> "Number":
        return self._with("fmul", other)

    def __truediv__(self, other: "Number | float") -> "Number":
        return self._with("fdiv", other)

    def __rsub__(self, other: float) -> "Number":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Number":
        return self.like(other) / self

    def __neg__(self) -> "Number":
        return self.code(self.type, f"fneg {self}")

    def of(self, function: str, *others: "Number | float") -> "Number":
        """Apply one of LLVM's own functions."""
        name = f"@llvm.{function}.{f'v{self.value.lanes}' * bool(self.value.lanes)}f64"
        return self.code.call(self.type, name, self.value, *(self.like(other).value for other in others))

    def compare(self, relation: str, other: "Number | float") -> "Number":
        """Return the outcome of one of `fcmp`'s relations."""
        return self.code(
            self.type.replace("double", "i1"), f"fcmp {relation} {self}, {self.like(other).text}"
        )

    def only_if(self, condition: "Number", holds: bool = True) -> "Number":
        """Return this where the condition holds, or where it does not, and else zero."""
        first, second = (self, self.like(0.0))[:: 1 if holds else -1]
        return self.code(self.type, f"select {condition}, {first}, {second}")


def _digamma(x: Number) -> Number:
    z = x + 8.0
    s, tail = 1.0 / (z * z), x.like(0.0)
    for bernoulli in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        tail = (tail + bernoulli) * s
    return sum((-1.0 / (x + k) for k in range(8)), z.of("log") - 0.5 / z - tail)


def _bell(x: Number) -> Number:
    return (-x * x).of("exp") * (2 / math.sqrt(math.pi))


Slope = Callable[..., Number]
# The derivative in each argument. It takes those that it names of the arguments x and y and the result f.
SLOPES: dict[str, tuple[Slope, ...]] = {
    "fmul": (lambda y: y, lambda x: x),
    "fdiv": (lambda y: 1.0 / y, lambda y, f: -f / y),
    "sqrt": (lambda f: 0.5 / f,),
    "cbrt": (lambda f: (1 / 3) / (f * f),),
    "exp": (lambda f: f,),
    "exp2": (lambda f: f * math.log(2),),
    "exp10": (lambda f: f * math.log(10),),
    "expm1": (lambda x: x.of("exp"),),
    "log": (lambda x: 1.0 / x,),
    "log2": (lambda x: math.log2(math.e) / x,),
    "log10": (lambda x: math.log10(math.e) / x,),
    "log1p": (lambda x: 1.0 / (x + 1.0),),
    "pow": (
        lambda x, y: (y * x.of("pow", y - 1.0)).only_if(y.compare("une", 0.0)),
        lambda x, f: (f * x.of("log")).only_if(x.compare("ogt", 0.0)),
    ),
    "sin": (lambda x: x.of("cos"),),
    "cos": (lambda x: -x.of("sin"),),
    "tan": (lambda f: f * f + 1.0,),
    "sinh": (lambda f: (f * f + 1.0).of("sqrt"),),
    "cosh": (lambda x, f: f - (-x).of("exp"),),
    "tanh": (lambda f: 1.0 - f * f,),
    "asin": (lambda x: 1.0 / (1.0 - x * x).of("sqrt"),),
    "acos": (lambda x: -1.0 / (1.0 - x * x).of("sqrt"),),
    "atan": (lambda x: 1.0 / (x * x + 1.0),),
    "asinh": (lambda x: 1.0 / (x * x + 1.0).of("sqrt"),),
    "acosh": (lambda x: 1.0 / (x * x - 1.0).of("sqrt"),),
    "atanh": (lambda x: 1.0 / (1.0 - x * x),),
    "atan2": (lambda x, y: y / (x * x + y * y), lambda x, y: -x / (x * x + y * y)),
    "hypot": (lambda x, f: x / f, lambda y, f: y / f),
    "erf": (_bell,),
    "erfc": (lambda x: -_bell(x),),
    "lgamma": (_digamma,),
    **dict.fromkeys(["gamma", "tgamma"], (lambda x, f: f * _digamma(x),)),
    "fabs": (lambda x: x.like(1.0).of("copysign", x),),
    "copysign": (lambda x, f: x.like(1.0).of("copysign", x) * x.like(1.0).of("copysign", f),),
    **dict.fromkeys(["frem", "fmod"], (lambda x: x.like(1.0), lambda x, y, f: (f - x) / y)),
    **dict.fromkeys(
        ["maxnum", "minnum", "maximum", "minimum"],
        (
            lambda x, f: x.like(1.0).only_if(x.compare("oeq", f)),
            lambda x, f: x.like(1.0).only_if(x.compare("une", f)),
        ),
    ),
    # These are flat wherever they have a derivative. The last is `lanes.frozen`.
    **dict.fromkeys(
        ["floor", "ceil", "trunc", "rint", "nearbyint", "round", "roundeven", "arithmetic.fence"], ()
    ),
}


def plain_name(symbol: str) -> str:
    """Return a function's name in `SLOPES`, from any of those under which LLVM, Numba or C has it."""
    return re.sub(r"^@(llvm\.|numba_|_)?|_fixed$|(\.(v\d+)?[fip]\d+\w*)+$", "", symbol)
