"""A reduced model for a range of parameters, which gives a system and a certificate at each value.

docs/theory/method.md proves that the certificate is valid, under "Parameters".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..error.certificate import Certificate, Constants
from ..model.dense import DenseSystem
from ..model.task import Task
from .cone import Cone
from .system import MATRICES, Affine, ParametricSystem

ON_BASIS = (*MATRICES, "transposed")
"""The terms of a residual that have one row for each basis vector."""


@dataclass(frozen=True, eq=False)
class Coercivity:
    """Compares the matrices at any parameters with the fixed ones that measure residuals.

    A coefficient vector holds the factors of the parts of sym A, and then those of M.

    Attributes:
        cone: The coefficient vectors that are known to give semidefinite matrices.
        energy, mass: The coefficient vectors of the fixed matrices K̄ and M̄.
    """

    cone: Cone
    energy: np.ndarray
    mass: np.ndarray

    def factors(
        self, stiffness: np.ndarray, mass: np.ndarray, shift: float
    ) -> tuple[float, float, float]:
        """Numbers λ, k and m with ``sym A ≥ λM``, ``sym A + shift M ≥ k K̄`` and ``M ≥ m M̄``.

        k is zero if sym A cannot be shown to be semidefinite.
        """
        cone = self.cone
        if not cone.dominates(stiffness, 0 * mass):
            return 0.0, 0.0, 0.0
        decay = shift * cone.margin(stiffness, shift * mass)
        energy = cone.margin(stiffness + shift * mass, self.energy)
        return decay, energy, cone.margin(shift * mass, shift * self.mass)


def coefficient_vectors(stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Those of sym A and of M, as two rows, from the factors of each one's parts."""
    return np.block([[stiffness, 0 * mass], [0 * stiffness, mass]])


@dataclass(frozen=True, eq=False)
class Family:
    """All that `Model.at` needs. Its basis is the model's POD modes.

    Attributes:
        values: The parameters at which the model now stands.
        coordinates: For the norms ``"energy"`` (K̄⁻¹) and ``"strong"`` (M̄⁻¹), the coordinates of
            each term of a residual, as in `Certificate`.
        constants: Those of the bound, with M̄ for the mass matrix. Their ``noise`` is relative to
            the trace of the reduced stiffness.
        dropped_source: `Profiles.dropped` in the norm of M̄⁻¹, to be multiplied by each ``|θ_q|``.
        dropped_target: The same for the target, which has no parameter.
        final_lifts: The prescribed Dirichlet values at T for which the terminal target was formed.
    """

    system: ParametricSystem
    values: np.ndarray
    coordinates: dict[str, dict[str, Affine]]
    coercivity: Coercivity
    constants: Constants
    dropped_source: np.ndarray
    dropped_target: float
    final_lifts: np.ndarray

    def restarted(self, coefficients: np.ndarray) -> Family:
        """The family whose initial state has these coefficients, whatever the parameters are."""
        terms = self.system.terms | {"initial": Affine.constant(coefficients[None])}
        return replace(self, system=replace(self.system, terms=terms))

    def evaluated(self, task: Task) -> tuple[DenseSystem, Certificate, Task, np.ndarray]:
        """The system at ``values``, its certificate, ``task`` with its errors there, and its basis.

        The basis is given as rows of coefficients of the modes.
        """
        fixed, theta = self.constants, self.system.factors(self.values)
        stiffness, mass = coefficient_vectors(
            stiffness=theta[self.system.terms["stiffness"].factors],
            mass=theta[self.system.terms["mass"].factors],
        )
        decay, energy_factor, mass_factor = self.coercivity.factors(stiffness, mass, fixed.shift)
        if not (energy_factor > 0 and mass_factor > 0):
            raise ValueError(
                f"At {self.system.factors.ranges.describe(self.values)}, the model cannot show "
                "that mass is positive definite and stiffness semidefinite; narrow the ranges."
            )
        system, basis = self.system.diagonalised(self.values)

        def scaled(norm: str, factor: float) -> dict[str, np.ndarray]:
            terms = {
                name: term(theta / factor**0.5) for name, term in self.coordinates[norm].items()
            }
            terms |= {name: basis @ terms[name] for name in ON_BASIS if name in terms}
            return terms | {"initial": system.initial[None] @ terms["mass"]}

        energy, strong = scaled("energy", energy_factor), scaled("strong", mass_factor)
        if self.system.symmetric:
            energy["transposed"] = energy["stiffness"]
        weak = {name: rows / np.sqrt(fixed.shift + decay) for name, rows in energy.items()}
        constants = Constants(
            shift=fixed.shift,
            decay=decay,
            observation=fixed.observation / mass_factor,
            terminal=fixed.terminal / mass_factor,
            plain=fixed.plain / mass_factor,
            noise=fixed.noise * float(system.rates.sum()),
        )
        coordinates = {"weak": weak, "energy": energy, "strong": strong}
        dropped = np.array([np.abs(theta) @ self.dropped_source, self.dropped_target])
        of_source, of_target = (dropped / np.sqrt(mass_factor)).tolist()
        task = replace(
            task,
            source=replace(task.source, dropped=of_source),
            target=replace(task.target, dropped=of_target),
        )
        return system, Certificate(coordinates, constants, system.symmetric), task, basis
