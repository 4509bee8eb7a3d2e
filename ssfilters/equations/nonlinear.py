"""Equations that are not linear in the states, as functions that step through a table of operations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.functions import Example, UserFunction
from ssfilters.core.model import input_steps
from ssfilters.equations.expressions import PARAMETER, REGRESSOR, SHOCK, Leaf, Program, joined
from ssfilters.equations.structure import Structure
from ssfilters.kernels.formulas import operate
from ssfilters.kernels.step import INPUTS
from ssfilters.models.nonlinear import METHODS, FunctionDynamics, SigmaPoints


def _function(structure: Structure, moves: bool) -> Callable[..., Array]:
    """Return the transition or the observation. A date's inputs are as `steps_of` lays them out."""
    sides = structure.steps if moves else structure.measurements
    program = Program(
        joined(
            {term: by for term, by in parts.items() if not (isinstance(term, Leaf) and term.kind == SHOCK)}
        )
        for parts in sides
    )

    def source(leaf: Leaf) -> tuple[int, int]:
        if leaf.kind == PARAMETER:
            return 0, structure.parameters.index(leaf.name)
        if leaf.kind == REGRESSOR:
            return 1, 1 + structure.regressors.index(leaf) + moves * len(structure.regressors)
        return 2, structure.before(leaf) if moves else structure.places[leaf]

    sources = np.array([*map(source, program.inputs)], np.int64).reshape(-1, 2)
    numbers, outputs = np.array(program.numbers, float), np.array(program.outputs)
    steps, first = program.coded, len(sources) + len(numbers)

    def function(state: Array, params: Any, t: int, inputs: Array) -> Array:
        memory, found = np.empty(first + len(steps), state.dtype), np.empty(len(outputs), state.dtype)
        for k in range(len(sources)):
            kind, place = sources[k, 0], sources[k, 1]
            memory[k] = params[place] if kind == 0 else inputs[place] if kind == 1 else state[place]
        for k in range(len(numbers)):
            memory[len(sources) + k] = numbers[k]
        for k in range(len(steps)):
            memory[first + k] = operate(steps[k, 0], memory[steps[k, 1]], memory[steps[k, 2]])
        for k in range(len(outputs)):
            found[k] = state[k] if moves and inputs[0] > 0 else memory[outputs[k]]
        return found

    return function


@functools.lru_cache(maxsize=64)
def _functions(structure: Structure) -> dict[str, UserFunction]:
    # Compiled code cannot index an empty tuple, so there is one parameter more.
    names, ones = (
        tuple(f"p{j}" for j in range(len(structure.parameters) + 1)),
        np.ones(2 * len(structure.regressors)),
    )
    example = Example(
        np.ones(len(structure.states)), np.ones(len(names)), 1, ("t", "inputs"), (1.0, 0.0, *ones)
    )
    return {
        name: UserFunction(name, _function(structure, name == "transition"), names, False, example)
        for name in ("transition", "observation")
    }


def steps_of(structure: Structure, rows: Array) -> Array:
    """Return each date's step: whether the state must wait for regressors, its own, and the next date's."""
    known = structure.known(rows)
    own = np.array([known[leaf] for leaf in structure.regressors]).reshape(-1, len(rows) - structure.lags).T
    waits = (np.arange(len(own)) == len(own) - 1) & structure.pending
    return input_steps(np.column_stack([waits, own, np.vstack([own[1:], own[-1:]])]))


def into(earlier: Array, later: Array) -> Array:
    """Return a step that leads into the date of a later one."""
    count = (len(later) - INPUTS - 1) // 2
    return np.hstack([earlier[:INPUTS], 0.0, earlier[INPUTS + 1 :][:count], later[INPUTS + 1 :][:count]])


@dataclass(frozen=True, kw_only=True)
class EquationDynamics(FunctionDynamics):
    """The equations at given parameters."""

    @classmethod
    def of(cls, structure: Structure, values: Array, rows: Array, linearization: str) -> Self:
        """Return those of the dates with these regressors."""
        return cls(
            periods=np.zeros(len(structure.measurements)),
            steps=steps_of(structure, rows),
            functions=_functions(structure),
            values=np.append(values, 0.0),
            moved=np.zeros(0, np.int64),
            method=METHODS[linearization],
            weights=SigmaPoints().__weights__(len(structure.states)),
        )

    def evaluate(self, name: str, states: Array, t: int) -> Array:
        # Without regressors every date has the same step, also past the sample.
        return super().evaluate(name, states, t if self.steps.shape[1] > INPUTS + 1 else 0)

    def followed_by(self, steps: Array) -> Self:
        """Return the same dynamics over its own steps, and then these."""
        return self.at(np.vstack([self.steps[:-1], into(self.steps[-1], steps[0]), steps]))
