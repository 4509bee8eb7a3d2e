"""Python's operators and built-in functions, typed once for each kind of argument.

Numba tries all of an operator's definitions anew at every use, several times in typing and again in lowering.
"""

import contextlib
import copy
import functools
import math
import operator
from typing import Any

from numba import extending, types
from numba.core import errors, registry, typing
from numba.core.typing import Signature

_OPERATORS = [getattr(operator, name) for name in operator.__all__]
_REMEMBERED = {
    id(f) for f in (*_OPERATORS, *vars(math).values(), abs, bool, len, max, min, range) if callable(f)
}


def _is_plain(kind: types.Type) -> bool:
    """Say whether no definition that a user adds later would be for this type."""
    if isinstance(kind, types.BaseAnonymousTuple):
        return all(map(_is_plain, kind))
    if type(kind) is types.Array:
        return _is_plain(kind.dtype)
    return isinstance(kind, types.Number | types.Boolean | types.Omitted)


class _Remembering(types.Function):
    def __init__(self, templates: tuple[type, ...], options: object) -> None:
        self._options, self._known = options, dict[object, Signature | Exception]()
        super().__init__(templates)

    @property
    def key(self) -> object:
        return self.typing_key, self.templates, self._options

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Signature:
        key = tuple(args)
        if kws or not all(map(_is_plain, key)):
            return super().get_call_type(context, args, kws)
        if key not in self._known:
            try:
                self._known[key] = super().get_call_type(context, args, kws)
            except errors.TypingError as error:
                self._known[key] = error
        if isinstance(known := self._known[key], Exception):
            raise known.with_traceback(None)
        return known


extending.register_model(_Remembering)(extending.models.OpaqueModel)


class _TypingContext(typing.Context):
    options: object
    functions: dict[object, tuple[types.Type, types.Type]]

    def load_additional_registries(self) -> None:
        """Numba's own context, whose definitions these are, has loaded them."""

    def resolve_function_type(self, function: object, args: Any, kws: Any) -> Signature | None:
        kind = self.resolve_value_type(function) if id(function) in _REMEMBERED else function
        if isinstance(kind, _Remembering):
            with contextlib.suppress(errors.TypingError):
                return kind.get_call_type(self, args, kws)
        return super().resolve_function_type(function, args, kws)

    def resolve_value_type(self, value: object) -> types.Type:
        if id(value) not in _REMEMBERED or type(usual := self._lookup_global(value)) is not types.Function:
            return super().resolve_value_type(value)
        if self.functions.get(value, (None,))[0] is not usual:
            self.functions[value] = usual, _Remembering(usual.templates, self.options)
        return self.functions[value][1]


@functools.cache
def _typing_context(options: object) -> Any:
    context = copy.copy(registry.cpu_target.typing_context)
    context.__class__, context.options, context.functions = _TypingContext, options, {}
    return context


def typing_context(flags: Any) -> Any:
    """Return the context for functions with these flags, which the definitions that they call inherit."""
    return _typing_context(
        (flags.nrt, frozenset(flags.fastmath.flags if flags.fastmath else ()), flags.error_model)
    )
