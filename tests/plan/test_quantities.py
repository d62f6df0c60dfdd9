"""Quantities and limits turn into the rows that they spell, and refuse what is not convex."""

import numpy as np
import pytest

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.specification.constraints import Names, read_limits, resolve

core, skin = ps.Sensor(0.1, name="core"), ps.Sensor("skin")
wafer, rim = ps.Region("wafer"), ps.Actuator("rim")
NAMES = Names(("centre", "rim"), ("core", "skin", "wafer.mean"), ("wafer",))
SPAN = np.array([0.0, 10.0])


def test_an_absolute_difference_gives_two_rows():
    found = resolve(abs(core - 2 * skin + 1) <= 50, NAMES, SPAN)
    assert found.name == "abs(core - 2 * skin + 1) <= 50"
    assert [row.readings.tolist() for row in found.inequalities] == [[1, -2, 0], [-1, 2, 0]]
    assert [row.level(3.0).item() for row in found.inequalities] == [49, 51]


def test_rates_extremes_and_levels_in_time():
    (row,) = resolve(np.float64(1) >= wafer.spread, NAMES, SPAN).inequalities
    assert row.extremes == ((0, 1.0), (0, -1.0))
    (row,) = resolve((wafer.mean + ps.Actuator(0) / 4).rate >= -3, NAMES, SPAN).inequalities
    assert (row.reading_rates.tolist(), row.control_rates.tolist()) == ([0, 0, -1], [-0.25, 0])
    found = resolve((rim <= np.poly1d([2, 1])).during(2, 4), NAMES, SPAN)
    assert (found.start, found.end) == (2, 4)
    assert found.inequalities[0].level([2, 3, 4])[:, 0] == pytest.approx([5, 7, 9])
    found = resolve((core >= ps.TimeSeries([0, 10], [0, 5])).during(10, 10), NAMES, SPAN)
    assert found.inequalities[0].level(10.0) == -5
    assert resolve(core <= np.inf, NAMES, SPAN).inequalities == ()


@pytest.mark.parametrize(
    ("state", "error", "words"),
    [
        (lambda: wafer.max >= 1, ValueError, "wafer.max from below is not convex"),
        (lambda: wafer.min <= 1, ValueError, "wafer.min from above is not convex"),
        (lambda: abs(core) >= 1, ValueError, "not convex"),
        (lambda: abs(wafer.max - 400) <= 1, ValueError, "not convex"),
        (lambda: ps.Peak(wafer.min), ValueError, "not convex"),
        (lambda: wafer.spread.rate, ValueError, "no rate"),
        (lambda: core.rate.rate, ValueError, "no rate"),
        (lambda: 390 <= core <= 403, TypeError, "no truth value"),
        (lambda: core * skin, TypeError, "factor"),
        (lambda: core <= np.nan, ValueError, "finite"),
        (lambda: wafer <= 3, TypeError, "mean, min, max or spread"),
        (lambda: (core <= 1).during(3, 2), ValueError, "start <= end"),
        (lambda: read_limits("limits", [core == 3]), TypeError, "== gives no limit"),
        (lambda: resolve(ps.Actuator("lid") <= 1, NAMES, SPAN), ValueError, "no control 'lid'"),
        (lambda: resolve((core <= 1).during(11, 12), NAMES, SPAN), ValueError, "outside"),
        (lambda: ps.Time(until=[]), ValueError, "at least one"),
    ],
)
def test_refusals(state, error, words):
    with pytest.raises(error, match=words):
        state()


def test_a_sensor_keeps_its_equality_and_hash():
    assert {core: 1}[core] == 1
    assert core != ps.Sensor(0.1, name="core")
