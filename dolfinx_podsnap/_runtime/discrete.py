"""A linear system in discrete time, and its exact derivation from one in continuous time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._dense.time import legendre

_PER_OCTAVE = 32  # Responses get this many samples for each doubling of time, to resolve a delay.


@dataclass(frozen=True)
class DiscreteSystem:
    """``x[k+1] = A x[k] + B w[k]``, with the outputs ``C x[k+1] + D w[k]`` at the step's end."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    initial: np.ndarray

    @property
    def size(self) -> int:
        return len(self.A)

    def projected(self, test: np.ndarray, trial: np.ndarray) -> DiscreteSystem:
        """The Petrov–Galerkin projection ``x = trial z``, where ``test trial`` is the identity."""
        return DiscreteSystem(
            A=test @ self.A @ trial,
            B=test @ self.B,
            C=self.C @ trial,
            D=self.D,
            initial=test @ self.initial,
        )

    def with_outputs(self, C: np.ndarray, D: np.ndarray) -> DiscreteSystem:
        return replace(self, C=np.vstack([self.C, C]), D=np.vstack([self.D, D]))

    def step_responses(self, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The sample times, from one step to about ``steps``, and the responses to unit steps.

        The responses have the shape (times, outputs, inputs).
        """
        times, values = sample_responses(self.A, self.B, self.C, np.zeros_like(self.B), steps)
        return times[1:], values[1:] + self.D


def sample_responses(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, start: np.ndarray, steps: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sample ``C X`` for ``X[k+1] = A X[k] + B`` from ``X[0] = start``, at ever wider strides."""
    state, stride, times, values = start, 1, [0], [C @ start]
    while times[-1] < steps:
        if times[-1] == 2 * _PER_OCTAVE * stride:
            A, B, stride = A @ A, A @ B + B, 2 * stride
        state = A @ state + B
        times.append(times[-1] + stride)
        values.append(C @ state)
    return np.array(times, dtype=float), np.array(values)


def lags(times: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """For each input, the number of steps until the outputs move at half their greatest speed."""
    slopes = np.linalg.norm(np.diff(responses, axis=0, prepend=0), axis=1)
    slopes /= np.diff(times, prepend=0)[:, None]
    return times[np.argmax(slopes >= slopes.max(axis=0) / 2, axis=0)]


def exact_step(
    A: np.ndarray, B: np.ndarray, dt: float, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate ``x' = A x + B w`` over one step, for w that is a polynomial on it.

    Returns ``exp(A dt)``, and the change of x for each Legendre polynomial of w, in an array of
    shape (degree + 1, states, inputs). The polynomials solve a linear equation of their own, so
    one matrix exponential gives both (Van Loan, 1978).
    """
    (states, inputs), terms = B.shape, degree + 1
    # The exponential is computed to a norm-wise accuracy, so each input is scaled to size one.
    sizes = np.linalg.norm(B, axis=0) * dt
    sizes[sizes == 0] = 1
    starts = legendre.parity(degree) * legendre.end_values(degree)
    derivative = np.kron(legendre.differentiation(degree), np.eye(inputs))
    # Of a triangular matrix, SciPy recomputes the first superdiagonal by a formula that cancels if
    # a pole is zero to round-off. An empty row and column keep B off that diagonal.
    joint = linalg.block_diag(A * dt, 0.0, derivative)
    joint[:states, states + 1 :] = np.kron(starts, B * dt / sizes)
    top = linalg.expm(joint)[:states]
    changes = top[:, states + 1 :].reshape(states, terms, inputs).swapaxes(0, 1)
    return top[:, :states], changes * sizes
