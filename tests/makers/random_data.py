"""Random data in time, each stated twice: for the library, and as NumPy for the reference."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem

NUMPY = SimpleNamespace(sin=np.sin, tanh=np.tanh, exp=np.exp, after=lambda t, c: 1.0 * (t > c))
UFL = SimpleNamespace(
    sin=ufl.sin,
    tanh=ufl.tanh,
    exp=ufl.exp,
    after=lambda t, c: ufl.conditional(ufl.gt(t, c), 1.0, 0.0),
)
FORMULAS = {
    "wave": lambda lib, t, c, w: lib.sin((t - c) / w),
    "jump": lambda lib, t, c, w: lib.after(t, c),
    "kink": lambda lib, t, c, w: abs(t - c) / w,
    "layer": lambda lib, t, c, w: lib.tanh((t - c) / w),
    "pulse": lambda lib, t, c, w: lib.exp(-(((t - c) / w) ** 2)),
    "box pulse": lambda lib, t, c, w: lib.after(t, c) - lib.after(t, c + w),
}


@dataclass
class Profile:
    """A formula in time with a centre and a width."""

    name: str
    centre: float
    width: float

    def __call__(self, t):
        return FORMULAS[self.name](NUMPY, t, self.centre, self.width)

    def expression(self, domain, time):
        centre, width = (fem.Constant(domain, value) for value in (self.centre, self.width))
        return FORMULAS[self.name](UFL, time, centre, width)


@dataclass
class Datum:
    """A target or source. `state(ps)` gives it to the library, `terms` to the reference."""

    state: Callable
    terms: list


@dataclass
class Timeline:
    """Draws data on [0, T], and notes where they are rough."""

    rng: np.random.Generator
    T: float
    time: fem.Constant
    features: list
    breakpoints: list = field(default_factory=list)
    layers: list = field(default_factory=list)

    def profile(self, smooth=False):
        rng, T = self.rng, self.T
        odds = [0.4, 0.17, 0.08, 0.15, 0.12, 0.08]
        name = "wave" if smooth else str(rng.choice(list(FORMULAS), p=odds))
        centre = T * rng.uniform(0.1, 0.9)
        if name in ("wave", "jump", "kink"):
            width = T / rng.uniform(3, 12) if name == "wave" else T / 2
        else:
            width = T * max(10 ** rng.uniform(-3.7, -1.5), 1 / 2000)
        if name in ("layer", "pulse"):
            self.layers.append((centre, width))
        elif name != "wave":
            self.breakpoints += [centre, centre + width] if name == "box pulse" else [centre]
        if name != "wave":
            self.features.append(name)
        return Profile(name, centre, width)

    def samples(self, most):
        """Uneven times, a kind of series, and the interpolant of values given at those times."""
        gaps = 10 ** self.rng.uniform(-1.5, 0, self.rng.integers(3, most))
        times = self.T * np.r_[0, np.cumsum(gaps)[:-1] / gaps.sum(), 1]
        self.breakpoints += list(times)
        if self.rng.random() < 0.6:
            return times, {}, lambda values: lambda t: np.interp(t, times, values)
        self.features.append("piecewise constant series")

        def hold(values):
            return lambda t: values[np.searchsorted(times, t, side="right") - 1]

        return times, {"kind": "constant"}, hold

    def datum(self, style, shape, offset=0.0):
        """A datum in the given style, with shapes from `shape(offset)`."""
        if style == "series of Functions":
            times, options, interpolant = self.samples(8)
            shapes = [shape(offset) for _ in times]
            terms = [(interpolant(row), s) for row, s in zip(np.eye(len(times)), shapes)]
            return Datum(lambda ps: ps.TimeSeries(times, shapes, **options), terms)

        steady, varying = shape(offset), shape(0.0)
        if style == "steady":
            return Datum(lambda ps: steady, [(np.ones_like, steady)])
        if style == "series of numbers":
            times, options, interpolant = self.samples(20)
            values = self.rng.uniform(-1, 1, len(times))
            return Datum(
                lambda ps: [
                    (lambda t: 1.0, steady),
                    (ps.TimeSeries(times, values, **options), varying),
                ],
                [(np.ones_like, steady), (interpolant(values), varying)],
            )

        profile = self.profile(smooth=style == "wave")
        terms = [(np.ones_like, steady), (profile, varying)]
        if style == "Python profiles":
            pairs = [(lambda t: 1.0, steady), (lambda t: float(profile(t)), varying)]
            return Datum(lambda ps: pairs, terms)
        expression = steady + profile.expression(steady.function_space.mesh, self.time) * varying
        return Datum(lambda ps: expression, terms)

    def bounds(self, m, size):
        """Bounds for the library, the same as arrays for the reference, and hints of jumps."""
        rng = self.rng
        style = rng.choice(
            ["", "zero lower bound", "bounds per control", "bounds vary in time", "bounds jump"],
            p=[0.45, 0.17, 0.17, 0.16, 0.05],
        )
        self.features += [str(style)] if style else []
        count = m if style in ("bounds per control", "bounds vary in time") else None
        lower, upper = (sign * size * rng.uniform(0.4, 1.2, count) for sign in (-1, 1))
        lower = 0.0 if style == "zero lower bound" else lower
        hints, factor = [], None
        if style == "bounds vary in time":
            factor = self.profile(smooth=True)
        elif style == "bounds jump":
            hints = [self.T * rng.uniform(0.2, 0.8)]
            factor = Profile("jump", hints[0], self.T)
            self.breakpoints += hints

        def arrays(t):
            ones = np.ones((len(t), m))
            return lower * ones, upper * ones * (1 + factor(t)[:, None] / 2 if factor else 1)

        stated = (lambda t: upper * (1 + factor(t) / 2)) if factor else upper
        return (lower, stated), arrays, hints
