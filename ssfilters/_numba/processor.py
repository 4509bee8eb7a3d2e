"""The family of processors that the package's machine code is made for.

Numba compiles for one model of processor, and so its cache serves no other. A family has the instructions
that the kernels need, and the user's own Numba code still gets the exact model.
"""

from typing import Any

from numba.core import codegen, config

# The levels of the x86-64 ABI, each with the instructions that it adds: SSE4, AVX2 and AVX-512.
_LEVELS = {
    "x86-64": "",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}


def family(triple: str, features: str, asked: str | None) -> str | None:
    """Return LLVM's name for the highest family whose instructions are all among `features`.

    `asked` is NUMBA_CPU_NAME. A level of x86-64 there is the highest to use, and any other name gives None.
    """
    if triple.startswith(("aarch64", "arm64")) and asked is None:
        return "generic"
    if not triple.startswith("x86_64") or asked not in (None, *_LEVELS):
        return None
    present, found = set(features.split(",")), None
    for level, added in _LEVELS.items():
        if not {f"+{name}" for name in added.split()} <= present:
            break
        found = level
        if level == asked:
            break
    return found


class FamilyCodegen(codegen.JITCPUCodegen):
    """Makes machine code for this processor's family, or as Numba does if it is of none."""

    def _init(self, module: Any) -> None:
        self._family = family(module.triple, super()._get_host_cpu_features(), config.CPU_NAME)
        super()._init(module)

    def _get_host_cpu_name(self) -> str:
        return str(self._family or super()._get_host_cpu_name())

    def _get_host_cpu_features(self) -> str:
        return "" if self._family else str(super()._get_host_cpu_features())
