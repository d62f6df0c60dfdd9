"""What a certificate remembers must not serve another system."""

from dataclasses import replace

import numpy as np
import pytest
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.solution import run_of
from dolfinx_podsnap._dense.error.certificate import Memo
from dolfinx_podsnap._dense.error.residuals import Residuals


def test_a_changed_system_is_measured_afresh():
    reduced = run_of(ps.solve(heaters(space("interval", 16)), tol=1e-2)).model.reduced
    system, certificate = reduced.system, reduced.certificate

    def gain(system, certificate):
        weights = np.ones(len(system.loads.actuators))
        return Residuals(system, certificate, 1.0).residual_hinf_norm("actuators", weights)[0]

    before, stiffer = gain(system, certificate), replace(system, stiffness=2 * system.stiffness)
    assert gain(stiffer, certificate) == gain(stiffer, replace(certificate, memo=Memo()))
    assert gain(stiffer, certificate) > 2 * before
    assert gain(system, certificate) == pytest.approx(before)
