"""Compiling an export, and calling it from Python."""

import ctypes
import re
import subprocess
import uuid

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
STATUSES = ["optimal", "reading skipped", "limit violated", "infeasible", "iteration limit"]


class Compiled:
    """One instance of an exported plant, estimator or controller, named ``unit``."""

    def __init__(self, exported, folder, single=False, optimise="-O1"):
        source, library = folder / "unit.c", folder / f"{uuid.uuid4()}.so"
        exported.export(source)
        (folder / "state.c").write_text('#include "unit.h"\nunit_state state;\n')
        options = [*STRICT, optimise, "-shared", "-fPIC", *["-DPODSNAP_SINGLE"] * single]
        subprocess.run(["cc", *options, source, folder / "state.c", "-o", library], check=True)
        counts = re.findall(r"#define UNIT_(\w+) (\d+)\n", (folder / "unit.h").read_text())
        self.counts = {name.lower(): int(count) for name, count in counts}
        self.dtype = np.float32 if single else np.float64
        self.library = ctypes.CDLL(str(library))
        self.state = ctypes.byref(ctypes.c_char.in_dll(self.library, "state"))
        self.library.unit_reset(self.state)

    def call(self, function, *inputs, gives):
        """The numbers that a function writes. ``status`` is then what it returned."""
        arrays = [None if x is None else np.array(x, dtype=self.dtype) for x in inputs]
        result = np.zeros(self.counts[gives], dtype=self.dtype)
        pointers = [
            x if x is None else x.ctypes.data_as(ctypes.c_void_p) for x in (*arrays, result)
        ]
        self.status = getattr(self.library, f"unit_{function}")(self.state, *pointers)
        return result.astype(float)

    def control(self, readings, targets=None, data=None):
        return self.call("step", readings, targets, data, gives="controls")
