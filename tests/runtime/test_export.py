"""Exported C against Python over whole runs, and FMUs in two importers."""

import shutil
import subprocess
import zipfile
from functools import cache

import fmpy
import numpy as np
import pytest
from exported import CORTEX_M4, STATUSES, STRICT, Compiled
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from heated_bar import PLACES, ROOM, Bar, T, Truth, closed_loop, model
from launch import ROOT

import dolfinx_podsnap as ps

CORE = ps.Sensor(PLACES["core"], name="core")
HOSTILE = {
    "heater 1": '*/ #error "??/\\\n$members %s unit_step',
    "heater 2": "status",
    "left": "<a&b>\x00\t'../../Δ",
    "core": "status",
    "right": "<a&b>\\x00\\t'../../Δ",
}
both_precisions = pytest.mark.parametrize("single", [False, True], ids=["double", "single"])


@cache
def plant():
    """Its profiles are smooth, have a kink inside a step, and jump."""
    budget = ps.TimeSeries([0, 240, 320, T], [100, 3, 40, 40], kind="constant")
    problem = Bar(left="profile").problem(air=lambda t: ROOM + 9 * np.sin(t / 30), budget=budget)
    return ps.Plant(ps.reduce(problem, accuracy=0.01), step=3.5)


def estimator():
    return ps.Estimator(plant(), measured=["left", "right"], noise=[0.05, 0.1])


def controller():
    limits = [abs(ps.Actuator(index).rate) <= 0.3 for index in (0, 1)] + [CORE <= 334]
    return ps.Controller(plant(), measured=["left", "right"], horizon=8, noise=0.05, limits=limits)


def disturbed(step):
    """A step with lost readings, other targets and measured data at times."""
    count = iter(range(10**6))

    def wrapped(readings):
        k = next(count)
        readings[0] = np.nan if 30 <= k < 36 else readings[0]
        return step(readings, [np.nan, 320] if k > 220 else None, [300, np.nan] if k % 9 else None)

    return wrapped


@both_precisions
def test_the_controller_in_c_runs_the_same_closed_loop(single, tmp_path):
    ours, expected, found = controller(), [], []
    theirs = Compiled(ours, tmp_path, single)

    def in_python(*arguments):
        return ours.step(*arguments), expected.append(ours.status)

    def in_c(*arguments):
        return theirs.control(*arguments), found.append(STATUSES[theirs.status])

    runs = [
        closed_loop(disturbed(lambda *x, f=f: f(*x)[0]), Truth(Bar(5.0), 3.5), 300, noise=0.05)
        for f in (in_python, in_c)
    ]
    assert runs[1][0] == pytest.approx(runs[0][0], abs=0.25 if single else 1e-6)
    assert runs[1][1] == pytest.approx(runs[0][1], abs=0.02 if single else 1e-7)
    assert found == expected
    assert set(found) == set(STATUSES[:4])


@both_precisions
def test_the_plant_and_the_estimator_in_c_give_the_same_numbers(single, tmp_path):
    ours, random = estimator(), np.random.default_rng(0)
    in_c = [Compiled(each, tmp_path, single) for each in (plant(), ours)]
    plant().reset()
    tolerance = 1e-3 if single else 1e-9
    for step in range(400):
        controls, data = random.uniform(0, 50, 2), [np.nan, 310] if step % 7 == 0 else None
        exact = plant().step(controls, data)
        found = in_c[0].call("step", controls, data, gives="sensors")
        assert found == pytest.approx(exact, abs=tolerance)
        readings = np.where(random.random(2) < 0.2, np.nan, exact[::2] + 1)
        estimates = list(ours.step(controls, readings, data).values())
        found = in_c[1].call("step", controls, readings, data, gives="sensors")
        assert found == pytest.approx(estimates, abs=tolerance)
    deviations, offsets = list(ours.deviations.values()), list(ours.offsets.values())
    assert in_c[1].call("deviations", gives="sensors") == pytest.approx(deviations, tolerance)
    assert in_c[1].call("offsets", gives="offsets") == pytest.approx(offsets, abs=10 * tolerance)


def test_single_precision_follows_a_mode_that_moves_by_less_than_its_last_digit(tmp_path):
    slow = ps.Plant(model(Bar()), step=1e-3)
    in_c = Compiled(slow, tmp_path, single=True)
    for _ in range(5000):
        found, exact = in_c.call("step", [1, 1], None, gives="sensors"), slow.step([1, 1])
    assert found == pytest.approx(exact, abs=3e-4)


@pytest.mark.slow
def test_controls_that_act_alike_do_not_wander_in_single_precision(tmp_path):
    bar = Bar(heaters=(0.02, 0.04, 0.06, 0.08))
    ours = ps.Controller(
        ps.Plant(model(bar, ("core",)), step=4), measured="core", horizon=3, noise=1
    )
    in_c = Compiled(ours, tmp_path, single=True)
    runs = [closed_loop(x, Truth(bar, 4.0), 3000, [1])[0] for x in (ours.step, in_c.control)]
    assert runs[1] == pytest.approx(runs[0], abs=0.02)


def test_a_model_with_no_sensors_exports_too(tmp_path):
    blind = ps.Plant(ps.load_model(ROOT / "tests/data/model_format_1.npz"), step=0.02)
    Compiled(blind, tmp_path, optimise="-O2")
    ours = ps.Controller(blind, measured=[], horizon=5, noise=1)
    theirs = Compiled(ours, tmp_path, optimise="-O2")
    for _ in range(60):
        assert theirs.control([]) == pytest.approx(ours.step([]), abs=1e-8)


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
def test_on_a_cortex_m4_it_needs_no_heap_and_no_double_precision(tmp_path):
    controller().export(tmp_path / "oven.c")
    options = [*STRICT, *CORTEX_M4, "-Os", "-Wdouble-promotion", "-DPODSNAP_SINGLE"]
    subprocess.run(["arm-none-eabi-gcc", *options, "-c", "oven.c"], cwd=tmp_path, check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", "oven.o"], cwd=tmp_path, text=True)
    assert set(needed.split()) <= {"memcpy", "memmove", "memset", "sqrtf", "fabsf"}


def test_names_stay_text(tmp_path):
    hostile = ps.Plant(ps.reduce(Bar().problem(names=HOSTILE), accuracy=0.1), step=4.0)
    ours = ps.Controller(hostile, measured=[HOSTILE["left"]], horizon=2, noise=0.1)
    ours.export(tmp_path / "2 hot & wet.c")
    program = """#include <stdio.h>
    #include "2 hot & wet.h"
    int main(void) { return fputs(model_2_hot_wet_controls_names[0], stdout) < 0; }\n"""
    (tmp_path / "main.c").write_text(program)
    subprocess.run(["cc", *STRICT, "main.c", "2 hot & wet.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "a.out").decode() == HOSTILE["heater 1"]
    with pytest.raises(ValueError, match="cannot include"):
        ours.export(tmp_path / 'a"b.c')

    ours.export(path := tmp_path / '"<&>.fmu')
    assert validate_fmu(str(path)) == []
    names = [variable.name for variable in fmpy.read_model_description(path).modelVariables]
    assert len(set(names)) == len(names)
    assert {"status", HOSTILE["right"]} <= set(names)
    assert len(zipfile.ZipFile(path).namelist()) == 5


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    for name, each in {"plant": plant(), "sensor": estimator(), "oven": controller()}.items():
        each.export(folder / f"{name}.fmu")
    return folder


class Instance:
    """An FMU in FMPy, by the names of its variables."""

    def __init__(self, path, folder):
        description = fmpy.read_model_description(path)
        self.references = {x.name: x.valueReference for x in description.modelVariables}
        self.unit = FMU2Slave(
            guid=description.guid,
            unzipDirectory=folder,
            modelIdentifier=description.coSimulation.modelIdentifier,
        )
        self.unit.instantiate()
        self.unit.setupExperiment(startTime=0)
        self.unit.enterInitializationMode()
        self.unit.exitInitializationMode()

    def step(self, inputs, outputs, length=3.5):
        self.unit.setReal([self.references[name] for name in inputs], list(inputs.values()))
        self.unit.doStep(0, length)
        return self.unit.getReal([self.references[name] for name in outputs])


@pytest.mark.parametrize("name", ["plant", "sensor", "oven"])
def test_fmpy_finds_no_fault_and_the_sources_compile_cleanly(units, name, tmp_path):
    assert validate_fmu(str(units / f"{name}.fmu")) == []
    fmpy.extract(units / f"{name}.fmu", tmp_path)
    command = ["cc", *STRICT, "-DFMI2_FUNCTION_PREFIX=a_", "-c", f"sources/{name}_fmu.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", f"{name}_fmu.o"], cwd=tmp_path, text=True)
    assert symbols.count(" T a_fmi2") == 34


def test_fmpy_simulates_the_plant_in_steps_of_any_multiple(units):
    starts = {"heater 1": 20, "heater 2": 5, "source_1": 280}
    result = fmpy.simulate_fmu(
        str(units / "plant.fmu"), stop_time=700, output_interval=7, start_values=starts
    )
    plant().reset()
    exact = [plant().step([20, 5], {"source_1": 280})[1] for _ in range(200)]
    assert result["core"] == pytest.approx([ROOM, *exact[1::2]], abs=0.01)
    assert result["core"][1:] == pytest.approx(exact[1::2], abs=1e-9)


def test_instances_run_side_by_side_and_refuse_a_broken_step(units, capsys):
    folder, ours = fmpy.extract(units / "oven.fmu", units / "oven"), [controller(), controller()]
    theirs = [Instance(units / "oven.fmu", folder) for _ in ours]
    for step in range(40):
        for number, (python, unit) in enumerate(zip(ours, theirs)):
            readings = {"left": ROOM + number * step / 4, "right": ROOM}
            targets = {"left": 300.0} if number else {}
            inputs = readings | {f"{name}.target": x for name, x in targets.items()}
            found = unit.step(inputs, ["heater 1", "heater 2", "core"])
            expected = [*python.step(readings, targets), python.estimates["core"]]
            assert found == pytest.approx(expected, abs=1e-6)
    with pytest.raises(FMICallException):
        theirs[0].step({}, [], length=5.0)
    assert "step 5 is no multiple of the unit's step, 3.5" in capsys.readouterr().out


def test_the_estimator_runs_as_a_unit(units):
    ours = estimator()
    unit = Instance(units / "sensor.fmu", fmpy.extract(units / "sensor.fmu", units / "sensor"))
    outputs = ["core", "left.estimate", "core.deviation", "heater 1.offset"]
    for _ in range(20):
        found = unit.step({"heater 1": 9, "heater 2": 1, "left": 299, "right": np.nan}, outputs)
        exact = ours.step([9, 1], [299, np.nan])
    expected = exact["core"], exact["left"], ours.deviations["core"], ours.offsets["heater 1"]
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_second_importer_closes_the_loop_between_two_units(units):
    execution = pytest.importorskip("libcosimpy.CosimExecution").CosimExecution
    from libcosimpy.CosimObserver import CosimObserver
    from libcosimpy.CosimSlave import CosimLocalSlave

    run, observer = execution.from_step_size(3.5e9), CosimObserver.create_last_value()
    places = {}
    for name in ("plant", "oven"):
        index = run.add_local_slave(CosimLocalSlave(str(units / f"{name}.fmu"), name))
        for variable in run.slave_variables(index):
            places[name, variable.name.decode()] = index, variable.reference
    for name in ("left", "right"):
        run.connect_real_variables(*places["plant", name], *places["oven", name])
    for name in ("heater 1", "heater 2"):
        run.connect_real_variables(*places["oven", name], *places["plant", name])
    run.add_observer(observer)
    assert run.step(100)

    # The importer steps both units at once, so each control reaches the plant a step later.
    ours, controls = controller(), np.zeros(2)
    plant().reset()
    for _ in range(100):
        readings = plant().readings[::2]
        plant().step(controls)
        controls = ours.step(readings)
    index, reference = places["plant", "core"]
    assert observer.last_real_values(index, [reference])[0] == pytest.approx(plant().readings[1])


def test_without_a_compiler_the_unit_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="sources but no binary"):
        plant().export(tmp_path / "plant.fmu")
    assert "sources/plant_model.c" in zipfile.ZipFile(tmp_path / "plant.fmu").namelist()
