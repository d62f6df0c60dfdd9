"""The exceptions that the package adds to ``ValueError`` and ``TypeError``."""

from __future__ import annotations

from typing import Any


class ConvergenceError(RuntimeError):
    """A linear or nonlinear solver failed. The message names the setting to change.

    Attributes:
        solution: The best result found before the failure, or None if there was none yet.
    """

    solution: Any = None


class Indefinite(ValueError):
    """A form is not positive semidefinite."""


class ToleranceError(RuntimeError):
    """The error bound could not be brought below the tolerance, or not within ``time_limit``.

    Attributes:
        solution: The solution with the smallest bound found. That bound is valid.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(RuntimeError):
    """No control keeps the limits. The message names the limit, the time, the place and the excess.

    Attributes:
        solution: The solution that violates them least. Its ``limit_error_bound`` is valid.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
