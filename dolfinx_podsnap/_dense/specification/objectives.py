"""What a plan may minimise in place of the problem's own cost."""

from __future__ import annotations

from typing import Any

from .constraints import owners, read_limits
from .quantities import Quantity, branches


class Time:
    """Minimise the earliest end of a hold from which the limits ``until`` are kept up to T.

    That time is the start itself if they can be kept throughout.
    """

    def __init__(self, until: Any) -> None:
        self.until = read_limits("until", until)
        if not self.until:
            raise ValueError("until must hold at least one limit, such as [wafer.min >= 402].")

    def __repr__(self) -> str:
        return f"Time(until=[{', '.join(map(str, self.until))}])"


class Energy:
    """Minimise ``∫ price Σ u_i dt``.

    Args:
        price: A number, a function of t or a `TimeSeries`; or one such profile for each control,
            in a list or by name.
    """

    def __init__(self, price: Any = 1) -> None:
        self.price = price

    def __repr__(self) -> str:
        return f"Energy(price={self.price!r})"


class Peak:
    """Minimise the greatest value that a quantity takes at any time."""

    def __init__(self, quantity: Quantity) -> None:
        if not isinstance(quantity, Quantity):
            advice = " Take its mean, max or spread." * hasattr(quantity, "spread")
            raise TypeError(f"Peak takes a quantity, not {type(quantity).__name__}.{advice}")
        if not any(owners(quantity)):
            raise ValueError("The quantity of Peak depends on no sensor, region or actuator.")
        branches(quantity, "A Peak")
        self.quantity = quantity

    def __repr__(self) -> str:
        return f"Peak({self.quantity!r})"
