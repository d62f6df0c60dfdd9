"""The covariance of a least-squares fit whose residuals are correlated in time.

To first order the fit's error is ``Hᵀ noise``, with the influence ``H = J (JᵀJ)⁻¹``. So its
covariance is ``Hᵀ Σ H``, for the covariance Σ of the noise. Σ is estimated from the residuals'
means over at most `_BINS` stretches of the log. Each principal component of the noise is modelled
as white noise plus an Ornstein-Uhlenbeck process. The model's numbers are not fitted but averaged
over, with the restricted likelihood as their weight. That allows for the slow noise which the fit
itself has absorbed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

_BINS = 64
_MEMORIES = np.geomspace(1 / 200, 1, 12)  # These correlation times are shares of the duration.
_RATIOS = np.append(0, np.geomspace(0.3, 3e3, 9))  # The process' variance over the white noise's.
_PRIOR_OF_WHITE = 0.5  # Without it, the errors of a clean log would be needlessly wide.
_PRIOR_OF_ALIKE = 0.9  # This is the chance that a component's noise has the others' spectrum.


@dataclass(frozen=True)
class Stamps:
    """For each residual, the number of its run, its time, and the number of its sensor."""

    runs: np.ndarray
    times: np.ndarray
    sensors: np.ndarray


@dataclass(frozen=True)
class _Component:
    """A combination of sensors, with one row for each bin in which they were read.

    Attributes:
        bins, counts: Those bins, and the number of readings in each.
        means, regressors: The means of the residuals and of the Jacobian.
        influence: The sum of the influence.
    """

    bins: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    regressors: np.ndarray
    influence: np.ndarray


def fit_covariance(
    stamps: Stamps, residuals: np.ndarray, jacobian: np.ndarray, influence: np.ndarray
) -> np.ndarray:
    """The (P, P) matrix ``Hᵀ Σ H``. The last three arguments have a row for each residual."""
    bins, kernels = _binned(stamps)
    size, count, covariance = kernels.shape[1], jacobian.shape[1], 0.0
    columns, counts, means = np.column_stack([residuals, influence, jacobian]), [], []
    for sensor in np.unique(stamps.sensors):
        own = stamps.sensors == sensor
        counts.append(np.bincount(bins[own], minlength=size))
        sums = np.column_stack([np.bincount(bins[own], x, size) for x in columns[own].T])
        means.append(sums / np.maximum(counts[-1], 1)[:, None])
        # What varies inside a bin is taken as white.
        inside = (columns[own] - means[-1][bins[own]])[:, : 1 + count]
        variance = inside[:, 0] @ inside[:, 0] / max(own.sum() - np.count_nonzero(counts[-1]), 1)
        covariance = covariance + variance * inside[:, 1:].T @ inside[:, 1:]

    components = list(_components(np.array(counts), np.array(means)))
    own_kernels = [kernels[:, each.bins][:, :, each.bins] for each in components]
    likelihoods, scales = map(np.array, zip(*map(_evidence, components, own_kernels)))
    prior = np.where(_RATIOS > 0, (1 - _PRIOR_OF_WHITE) / (len(_RATIOS) - 1), _PRIOR_OF_WHITE)
    prior = prior[:, None] / len(_MEMORIES) * np.ones(len(_MEMORIES))
    for each, kernel, likelihood, scale in zip(components, own_kernels, likelihoods, scales):
        others = special.softmax(np.log(prior) + likelihoods.sum(axis=0) - likelihood)
        learned = _PRIOR_OF_ALIKE * others + (1 - _PRIOR_OF_ALIKE) * prior
        variances = special.softmax(np.log(learned) + likelihood) * scale
        noise = np.diag(variances.sum() * each.counts.mean() / each.counts)
        noise += np.tensordot(_RATIOS @ variances, kernel, 1)
        covariance = covariance + each.influence.T @ noise @ each.influence
    return np.asarray(covariance)


def _binned(stamps: Stamps) -> tuple[np.ndarray, np.ndarray]:
    """Each residual's bin; and for each of `_MEMORIES`, the covariance of the process' means."""
    bins, runs = np.zeros(len(stamps.times), dtype=int), np.unique(stamps.runs)
    for run in runs:
        own = stamps.runs == run
        distinct, rank = np.unique(stamps.times[own], return_inverse=True)
        bins[own] = run * _BINS + rank * max(_BINS // len(runs), 1) // len(distinct)
    labels, bins = np.unique(bins, return_inverse=True)
    # A few evenly spaced members of each bin stand for all of them.
    order = np.lexsort((stamps.times, bins))
    ends, members = np.cumsum(counts := np.bincount(bins)), (np.arange(4) + 0.5) / 4
    times = stamps.times[order[(ends[:, None] - counts[:, None] * members).astype(int)]]
    distances = np.abs(times[:, None, :, None] - times[None, :, None, :]) / stamps.times.max()
    kernels = np.array([np.exp(-distances / memory).mean(axis=(2, 3)) for memory in _MEMORIES])
    return bins, kernels * (labels // _BINS == labels[:, None] // _BINS)


def _components(counts: np.ndarray, means: np.ndarray) -> Iterator[_Component]:
    """Rotate the sensors that were read in the same bins, so that shared noise stands apart.

    ``means`` has the shape (sensors, bins, columns): the residual, the influence and the Jacobian.
    """
    patterns, group = np.unique(counts > 0, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        members = group.ravel() == number
        own, own_counts = means[members][:, pattern], counts[members][:, pattern]
        # Slow noise has few independent values, but its changes have many.
        changes = np.diff(own[..., 0], axis=1)
        rotation = np.linalg.eigh(changes @ changes.T)[1].T
        influence, regressors = np.split(own[..., 1:], 2, axis=2)
        for weights in rotation:
            yield _Component(
                bins=np.flatnonzero(pattern),
                counts=1 / (weights**2 @ (1 / own_counts)),
                means=weights @ own[..., 0],
                regressors=np.tensordot(weights, regressors, 1),
                influence=np.tensordot(weights, own_counts[..., None] * influence, 1),
            )


def _evidence(component: _Component, kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By ratio and memory: the log-likelihood, and the expected variance of the white noise."""
    roots, shape = np.sqrt(component.counts / component.counts.mean()), (len(_RATIOS), len(kernels))
    scaled = component.regressors * roots[:, None]
    scaled /= np.where(scaled.any(axis=0), np.linalg.norm(scaled, axis=0), 1)
    vectors, values, _ = np.linalg.svd(scaled)
    # The contrasts are the combinations of the means that the fit cannot have changed.
    contrasts = vectors[:, np.sum(values > 1e-6) :] * roots[:, None]
    data, freedom = component.means @ contrasts, contrasts.shape[1]
    if freedom <= 2 or not data.any():  # Too little is left to tell a spectrum from.
        variance = np.sum((roots * component.means) ** 2) / (1 + _RATIOS[:, None])
        return np.zeros(shape), variance * np.ones(shape)
    values, vectors = np.linalg.eigh(contrasts.T @ kernels @ contrasts)
    variances = 1 + _RATIOS[:, None, None] * np.maximum(values, 0)
    squares = np.sum((data @ vectors) ** 2 / variances, axis=2)
    return -(np.log(variances).sum(axis=2) + freedom * np.log(squares)) / 2, squares / (freedom - 2)
