"""The enthalpy gained over a leg, against SciPy's quadrature."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from scipy import integrate

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh.forms.formulas import formula
from dolfinx_podsnap._mesh.nonlinear.enthalpy import gained
from dolfinx_podsnap._mesh.statement.lowering import lowered

FINE = np.arange(500.0, 1251.0)
PEAK = np.interp(FINE, [500, 999, 1000, 1002, 1250], [450, 600, 2e5, 500, 650])
CAPACITIES = {
    "table": (lambda y, at: ps.lookup(y - at, [-1, 0, 2], [600, 2e5, 500]), 1e-9),
    "product": (lambda y, at: (8 - y / at) * ps.lookup(y, [999, 1000, 1001], [1, 300, 1]), 1e-9),
    "long": (lambda y, at: ps.lookup(y - at, FINE - 1000, PEAK), 1e-9),
    "two long": (lambda y, at: ps.lookup(y, FINE, PEAK) * ps.lookup(2 * y, 2 * FINE, FINE), 1e-9),
    "long times a formula": (lambda y, at: at * ps.lookup(y, FINE, PEAK) / ufl.sqrt(y), 1e-6),
    "long and no product": (lambda y, at: ps.lookup(y, FINE, PEAK) * ufl.exp(y / at), 1e-9),
    "hat": (lambda y, at: 600 + 2e5 * ufl.max_value(0, 1 - abs(y - at)), 1e-9),
    "box": (lambda y, at: ufl.conditional(ufl.And(y > at - 1, y < at + 1), 1e5, 600), 1e-9),
    "pole": (lambda y, at: ufl.conditional(y > 0, 600 + 1e3 / ufl.sqrt(y), 1), 1e-4),
    "bell": (lambda y, at: 600 + 1e5 * ufl.exp(-(((y - at) / 2) ** 2)), 1e-3),
    "step": (lambda y, at: 600 + 1e5 * (1 - ufl.tanh(y - at) ** 2), 5e-3),
}


@pytest.mark.parametrize("name", CAPACITIES)
def test_a_leg_gains_the_area_under_a_narrow_peak(name):
    s, (make, rtol) = symbols(mesh.create_unit_interval(MPI.COMM_SELF, 1)), CAPACITIES[name]
    capacity, rate = make(s.state, fem.Constant(s.V.mesh, 1000.0)), fem.Function(s.V)
    (integral,) = gained(capacity * rate * s.v * ufl.dx, s.state, rate).integrals()
    gain = formula([integral.integrand()], [s.state, rate, s.v])
    value = formula([lowered(capacity)], [s.state])
    for ends in ((700.0, 1300.0), (1100.0, 999.5), (400.0, 450.0)):
        kinks = np.clip([500, 1250, 990, 999, 1000, 1001, 1002, 1010], *sorted(ends))
        area = integrate.quad(lambda y: value([y])[0], *ends, points=kinks)[0]
        assert gain([ends[0], ends[1] - ends[0], 1])[0] == pytest.approx(area, rel=rtol)
