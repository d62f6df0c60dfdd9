"""Seeded random data and forms, each of which can be spelled in UFL in many ways.

A formula is drawn once, as a tree of tuples. A `Speller` then writes it with choices of its own.
"""

import operator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from plate import LEFT, RIGHT, SIDES, Plate
from reference_assembly import dense

from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.blocks import multiply
from dolfinx_podsnap._mesh.parallel.workspace import workspace

FUNCTIONS = {"sin": ufl.sin, "cos": ufl.cos, "tanh": ufl.tanh, "abs": abs}
ALLOWED = dict.fromkeys(("stiffness", "observation", "rule"), 1e-12)
ALLOWED |= {"source": 1e-8, "target": 1e-8, "energy": 1e-7}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw(rng, depth, letters, rank=0):
    """A scalar, a vector or a matrix, in "x" (space), "t" (time) or both."""

    def part(rank=0, letters=letters):
        # Many parts are of one letter, so that there are products to find.
        return draw(rng, depth - 1, pick(rng, letters, letters, *letters), rank)

    def condition(level=1):
        kind = pick(rng, "less", "less", *("and", "or")[: 2 * level])
        if kind != "less":
            return kind, condition(0), condition(0)
        sides = [draw(rng, 0, pick(rng, *letters)) for _ in range(pick(rng, 1, 1, 2))]
        return kind, sides[0], ("sum", ("number", rng.uniform(0.2, 0.8)), *sides[1:])

    if rank and depth <= 0:
        return "list", draw(rng, 0, letters, rank - 1), draw(rng, 0, letters, rank - 1)
    if depth <= 0:
        if rng.random() < 0.15:
            return pick(rng, "number", "constant"), rng.uniform(0.5, 2)
        return ("t",) if pick(rng, *letters) == "t" else pick(rng, ("x", 0), ("x", 1), ("field",))
    rules = {
        "sum": lambda: (part(rank), part(rank)),
        "times": lambda: (part(), part(rank)),
        "if": lambda: (condition(), part(rank), part(rank)),
    }
    if rank:
        rules["list"] = lambda: (part(rank - 1), part(rank - 1))
        rules["outer" if rank == 2 else "apply"] = lambda: (part(3 - rank), part(1))
    else:
        rules["over"] = lambda: (part(), part(0, pick(rng, *letters)))
        rules["square"] = lambda: (part(),)
        rules["inner"] = lambda: (lambda rank: (part(rank), part(rank)))(pick(rng, 1, 1, 2))
        rules["entry"] = lambda: (part(1), int(rng.integers(2)))
        rules["function"] = lambda: (pick(rng, *FUNCTIONS), ("sum", part(), part()))
    kind = pick(rng, "times", *rules, *rules.keys() & {"function"})
    return kind, *rules[kind]()


@dataclass
class Speller:
    """``leaves`` gives the UFL of "x", "t" and "field", and makes a "constant"."""

    rng: np.random.Generator
    leaves: dict

    def __call__(self, tree):
        kind, *parts = tree
        if kind in ("t", "field"):
            value = self.leaves[kind]
        elif kind == "x":
            value = self.leaves["x"][parts[0]]
        elif kind in ("number", "constant"):
            value = pick(self.rng, ufl.as_ufl, self.leaves["constant"])(parts[0])
        else:
            value = getattr(self, f"_{kind}")(*parts)
        return self._disguised(ufl.as_ufl(value))

    def _disguised(self, value):
        chance = self.rng.random()
        if isinstance(value, ufl.classes.ConstantValue):
            return value
        if chance < 0.2:
            return ufl.variable(value)
        if chance < 0.25:
            return 1e-3 * (1e3 * value)
        if chance < 0.3 and not value.ufl_shape:
            return (value + 3.0) - 3.0
        if chance < 0.35 and not value.ufl_shape:
            named = ufl.variable(self.leaves["constant"](1.0))
            return ufl.diff(named * value, named)
        if chance < 0.4 and len(value.ufl_shape) == 2:
            return value.T.T
        return value

    def _sum(self, *parts):
        first, *rest = map(self, parts)
        return pick(self.rng, operator.add, lambda a, b: b - (-a))(first, *rest) if rest else first

    def _times(self, factor, other):
        if other[0] == "sum" and self.rng.random() < 0.5:
            return self._sum(*(("times", factor, part) for part in other[1:]))
        if other[0] == "if" and self.rng.random() < 0.5:
            return self._if(other[1], *(("times", factor, part) for part in other[2:]))
        return self(factor) * self(other)

    def _over(self, above, below):
        above, below = self(above), 2.0 + self._square(below)
        return pick(self.rng, above / below, above * (1 / below))

    def _square(self, part):
        return pick(self.rng, lambda: self(part) ** 2, lambda: self(part) * self(part))()

    def _function(self, name, part):
        return FUNCTIONS[name](self(part) - 0.25)

    def _list(self, *parts):
        return ufl.as_tensor([self(part) for part in parts])

    def _entry(self, vector, index):
        vector = self(vector)
        return pick(self.rng, vector[index], ufl.dot(vector, ufl.unit_vector(index, 2)))

    def _inner(self, a, b):
        a, b, (i, j) = self(a), self(b), ufl.indices(2)
        if len(a.ufl_shape) == 2:
            return pick(self.rng, ufl.inner(a, b), ufl.tr(a.T * b), a[i, j] * b[i, j])
        return pick(
            self.rng, ufl.inner(a, b), ufl.dot(b, a), a[i] * b[i], a[0] * b[0] + a[1] * b[1]
        )

    def _outer(self, a, b):
        a, b, (i, j) = self(a), self(b), ufl.indices(2)
        return pick(self.rng, ufl.outer(a, b), ufl.as_tensor(a[i] * b[j], (i, j)))

    def _apply(self, matrix, vector):
        matrix, vector = self(matrix), self(vector)
        return pick(self.rng, matrix * vector, ufl.dot(matrix, vector), ufl.dot(vector, matrix.T))

    def _if(self, condition, true, false):
        condition, true, false = self._condition(*condition), self(true), self(false)
        switch = ufl.conditional(condition, 1.0, 0.0)
        return pick(
            self.rng,
            ufl.conditional(condition, true, false),
            ufl.conditional(ufl.Not(condition), false, true),
            switch * true + (1 - switch) * false,
        )

    def _condition(self, kind, a, b):
        if kind == "less":
            a, b = self(a), self(b)
            return pick(self.rng, ufl.lt(a, b), ufl.gt(b, a), ufl.Not(ufl.ge(a, b)))
        return (ufl.And if kind == "and" else ufl.Or)(self._condition(*a), self._condition(*b))


def speller_on(plate, rng):
    return Speller(
        rng, {"x": plate.x, "t": plate.t, "field": plate.hill, "constant": plate.constant}
    )


def random_arguments(plate, seed):
    """Keywords of a problem, and the source and the target as a single form and formula."""
    rng, p = np.random.default_rng(seed), plate
    spell = speller_on(p, rng)

    def measure(*kinds):
        chosen = pick(rng, *kinds, p.dx, p.dx(RIGHT), p.dx((LEFT, RIGHT)))
        return chosen(degree=int(rng.integers(2, 6))) if rng.random() < 0.25 else chosen

    def weight():
        cut = ufl.conditional(p.x[0] < rng.uniform(0.3, 0.9), 1.0, 0.1)
        return pick(rng, 1.0, cut, ufl.exp(p.x[1]), 1 + spell(("square", draw(rng, 1, "x"))))

    def total(terms):
        """As a sum of integrals, or as one integral of a sum wherever measures agree."""
        if rng.random() < 0.5 and terms[0][1] == terms[1][1]:
            terms = [(terms[0][0] + terms[1][0], terms[0][1]), *terms[2:]]
        return sum(integrand * over for integrand, over in terms)

    def product(a, b):
        return pick(rng, ufl.inner, ufl.dot)(a, b)

    def datum(as_shape):
        """With what DOLFINx would be given for it."""
        if rng.random() < 0.7:
            whole = as_shape(spell(draw(rng, 3, "xt"))) + as_shape(spell(draw(rng, 2, "xt")))
            return whole, whole
        shapes = [as_shape(p.constant(1) * spell(draw(rng, 2, "x"))) for _ in range(2)]
        return list(zip((np.cos, np.exp), shapes)), ufl.cos(p.t) * shapes[0] + ufl.exp(
            p.t
        ) * shapes[1]

    walls, level = (p.ds, p.ds(SIDES)), pick(rng, 0.0, 300.0)
    diffusion = weight() * product(ufl.grad(p.u), ufl.grad(p.v)), p.dx
    losses = [(weight() * product(p.u, p.v), over) for over in (p.dx, measure(*walls))]
    sensors = [(weight() * product(p.u, p.v), measure(*walls)) for _ in range(2)]
    source, source_form = datum(lambda shape: shape * p.v * measure(*walls))
    target, formula = datum(lambda shape: shape + p.constant(level))
    arguments = {
        "stiffness": total([diffusion, *losses]),
        "observation": total(sensors),
        "bcs": pick(
            rng, [], [p.wall(LEFT, level)], [p.wall(LEFT, level), p.wall(RIGHT, level + 2)]
        ),
        "initial": level,
        "source": source,
        "target": target,
    }
    return arguments, source_form, formula


def mismatches(seed):
    """By name, the relative difference between the library's assembly and plain DOLFINx's."""
    plate = Plate(MPI.COMM_SELF, divisions=(4, 2))
    arguments, source, target = random_arguments(plate, seed)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(plate.problem(**arguments)), work, 1e-10)
        free, found = operators.embedding.free, {}
        plain = {name: dense(arguments[name]) for name in ("stiffness", "observation")}
        for name, matrix in plain.items():
            ours = multiply(getattr(operators.matrices, name), np.eye(len(free)))
            found[name] = relative(ours.T, matrix[np.ix_(free, free)])
        # Any rule will do for the target, if it is one that gives the matrix.
        observed = operators.assembler.product_for("observation", arguments["observation"], target)
        found["rule"] = relative(dense(observed), plain["observation"])

    task, loads, lift = operators.task, operators.loads, operators.embedding.lift
    misfit = ufl.algorithms.expand_derivatives(target) - lift
    forms = {
        "source": source,
        "target": ufl.replace(observed, {plate.u: misfit}),
        "energy": ufl.replace(observed, {plate.u: misfit, plate.v: misfit}),
    }
    forms = {name: fem.form(form) for name, form in forms.items()}
    times, expected = np.random.default_rng(seed).random(5), {name: [] for name in forms}
    for plate.t.value in times:
        for name in ("source", "target"):
            expected[name].append(fem.assemble_vector(forms[name]).array[free])
        expected["source"][-1] -= (plain["stiffness"] @ lift.x.array)[free]
        expected["energy"].append(fem.assemble_scalar(forms["energy"]))
    ours = {n: getattr(task, n).function(times) @ getattr(loads, n) for n in ("source", "target")}
    ours["energy"] = task.energy(times)
    return found | {name: relative(ours[name], np.array(expected[name])) for name in forms}


def relative(ours, plain):
    return np.abs(ours - plain).max() / max(np.abs(plain).max(), 1e-3)
