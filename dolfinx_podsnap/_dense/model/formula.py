"""Scalar formulas as plain data, which NumPy evaluates at many points at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .table import Table

OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sum": (2, np.add),
    "product": (2, np.multiply),
    "division": (2, np.divide),
    "power": (2, np.float_power),
    "abs": (1, np.abs),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "ln": (1, np.log),
    "cos": (1, np.cos),
    "sin": (1, np.sin),
    "tan": (1, np.tan),
    "cosh": (1, np.cosh),
    "sinh": (1, np.sinh),
    "tanh": (1, np.tanh),
    "acos": (1, np.arccos),
    "asin": (1, np.arcsin),
    "atan": (1, np.arctan),
    "atan2": (2, np.arctan2),
    "erf": (1, special.erf),
    "bessel_j": (2, special.jv),
    "bessel_y": (2, special.yv),
    "bessel_i": (2, special.iv),
    "bessel_k": (2, special.kv),
    # These two ignore an operand that is NaN, as the C functions in a compiled form do.
    "min_value": (2, np.fmin),
    "max_value": (2, np.fmax),
    "eq": (2, np.equal),
    "ne": (2, np.not_equal),
    "lt": (2, np.less),
    "gt": (2, np.greater),
    "le": (2, np.less_equal),
    "ge": (2, np.greater_equal),
    "and_condition": (2, np.logical_and),
    "or_condition": (2, np.logical_or),
    "not_condition": (1, np.logical_not),
    "conditional": (3, np.where),
}
"""For each operation, under UFL's name for it: the number of its operands, and its function."""

ARGUMENT, NUMBER, TABLE = "argument", "number", "table"


@dataclass(frozen=True, eq=False)
class Formula:
    """A list of steps, each of which computes one value from the values of earlier steps.

    Attributes:
        operations: The name of each step: one of the `OPERATIONS`, or else "argument", "number"
            or "table".
        operands: For each step, the earlier steps that it reads. An "argument" has (k,) and is
            the k-th argument of the call. A "number" has (k,) and is ``numbers[k]``. A "table"
            has (step, k) and is ``tables[k]`` at the value of that step.
        results: The steps whose values are returned.
    """

    operations: tuple[str, ...]
    operands: tuple[tuple[int, ...], ...]
    numbers: np.ndarray
    tables: tuple[Table, ...]
    results: tuple[int, ...]

    def __call__(self, arguments: Sequence[Any]) -> list[Any]:
        """Evaluate for arguments that broadcast together. Unused ones at the end may be absent."""
        numbers, reads, steps = self._program
        values = numbers.copy()
        for step, argument in reads:
            values[step] = arguments[argument]
        with np.errstate(all="ignore"):  # a branch that is not taken may overflow
            for step, function, operands in steps:
                values[step] = function(*[values[i] for i in operands])
        return [values[step] for step in self.results]

    @cached_property
    def _program(self) -> tuple[list[Any], list[Any], list[Any]]:
        """The steps sorted by kind, so that a call looks up no names."""
        numbers: list[Any] = [None] * len(self.operations)
        reads: list[Any] = []
        steps: list[Any] = []
        for step, (name, operands) in enumerate(zip(self.operations, self.operands)):
            if name == ARGUMENT:
                reads.append((step, operands[0]))
            elif name == NUMBER:
                numbers[step] = float(self.numbers[operands[0]])
            elif name == TABLE:
                steps.append((step, self.tables[operands[1]], operands[:1]))
            else:
                steps.append((step, OPERATIONS[name][1], operands))
        return numbers, reads, steps

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return arrays of strings and numbers. Rows of ``operands`` are padded with -1."""
        padded = [[*row, -1, -1][:3] for row in self.operands]
        arrays = {
            "operations": np.array(self.operations, dtype=str),
            "operands": np.array(padded, dtype=np.int64).reshape(-1, 3),
            "numbers": self.numbers,
            "results": np.array(self.results, dtype=np.int64),
        }
        for k, table in enumerate(self.tables):
            arrays |= {f"knots_{k}": table.knots, f"coefficients_{k}": table.coefficients}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Formula:
        """Invert `to_arrays`. Raises ``ValueError`` if the arrays describe no formula."""
        tables: list[Table] = []
        while (key := f"knots_{len(tables)}") in arrays:
            tables.append(Table(arrays[key], arrays[f"coefficients_{len(tables)}"]))
        formula = cls(
            operations=tuple(arrays["operations"].tolist()),
            operands=tuple(tuple(i for i in row if i >= 0) for row in arrays["operands"].tolist()),
            numbers=arrays["numbers"],
            tables=tuple(tables),
            results=tuple(arrays["results"].tolist()),
        )
        formula._check()
        return formula

    def _check(self) -> None:
        for step, (name, operands) in enumerate(zip(self.operations, self.operands, strict=True)):
            others: dict[str, list[Any]] = {
                ARGUMENT: [np.inf],
                NUMBER: [len(self.numbers)],
                TABLE: [step, len(self.tables)],
            }
            ends: Any = [step] * OPERATIONS[name][0] if name in OPERATIONS else others.get(name)
            if not ends or len(ends) != len(operands) or np.greater_equal(operands, ends).any():
                raise ValueError(f"Step {step} of a formula, {name!r} of {operands}, is invalid.")
        if not all(0 <= step < len(self.operations) for step in self.results):
            raise ValueError("A formula returns a step that it does not have.")
        if any(t.coefficients.shape[1:] != (len(t.knots) + 1,) for t in self.tables):
            raise ValueError("A table in a formula must have one more piece than it has knots.")
