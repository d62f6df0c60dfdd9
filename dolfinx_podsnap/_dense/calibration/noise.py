"""The covariance of a least-squares fit whose residuals are correlated in time.

To first order the fit's error is ``Hᵀ noise``, with the influence ``H = J (JᵀJ)⁻¹``. So its
covariance is ``Hᵀ Σ H``, for the covariance Σ of the noise. Each sensor's noise is modelled as
white plus an Ornstein-Uhlenbeck process, on the means over at most `_BINS` stretches of the log.
Its three numbers are not fitted but averaged over, with the restricted likelihood as their weight.
That allows for the slow noise which the fit itself has absorbed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_BINS = 100
_MEMORIES = np.geomspace(1 / 300, 1 / 2, 9)  # These correlation times are shares of the duration.
_RATIOS = np.geomspace(1e-1, 1e3, 9)  # These are the process' variance over the white noise's.
_PRIOR_OF_WHITE = 0.8  # Without it, the errors of a clean log would be needlessly wide.


@dataclass(frozen=True)
class Stamps:
    """For each residual, the number of its run, its time, and the number of its sensor."""

    runs: np.ndarray
    times: np.ndarray
    sensors: np.ndarray


def fit_covariance(
    stamps: Stamps, residuals: np.ndarray, jacobian: np.ndarray, influence: np.ndarray
) -> np.ndarray:
    """The (P, P) matrix ``Hᵀ Σ H``. ``jacobian`` and ``influence`` have a row for each residual."""
    bins, distances = _binned(stamps)
    size, within, parts, means = len(distances), 0.0, [], []
    for sensor in np.unique(stamps.sensors):
        own = stamps.sensors == sensor
        counts = np.bincount(bins[own], minlength=size)
        used, columns = counts > 0, np.column_stack([residuals, influence, jacobian])[own]
        sums = np.column_stack([np.bincount(bins[own], x, size) for x in columns.T])
        average = sums / np.maximum(counts, 1)[:, None]
        count = 1 + influence.shape[1]
        # What varies inside a bin is taken as white.
        inside = (columns - average[bins[own]])[:, :count]
        variance = inside[:, 0] @ inside[:, 0] / max(own.sum() - used.sum(), 1)
        within = within + variance * inside[:, 1:].T @ inside[:, 1:]
        covariance = np.zeros((size, size))
        covariance[np.ix_(used, used)] = _covariance_of_means(
            average[used, 0], counts[used], distances[np.ix_(used, used)], average[used, count:]
        )
        values, vectors = np.linalg.eigh(covariance)
        parts.append(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ sums[:, 1:count])
        means.append(average[:, 0] / (np.linalg.norm(average[:, 0]) or 1))
    # Sensors may share their noise. The fit makes their residuals look less alike than that noise
    # is, so their correlation is only allowed to widen the errors.
    apart = np.einsum("sbp,sbq->pq", parts, parts) + within
    mixed = np.einsum("st,tbq->sbq", np.inner(means, means), parts)
    together = np.einsum("sbp,sbq->pq", parts, mixed) + within
    gains, floors = np.diag(together), np.diag(apart)
    widening = np.sqrt(np.divide(gains, floors, out=np.ones(len(gains)), where=gains > floors))
    return apart * np.outer(widening, widening)


def _binned(stamps: Stamps) -> tuple[np.ndarray, np.ndarray]:
    """Each residual's bin, and the time between two bins as a share of the longest run.

    Bins of different runs are infinitely far apart.
    """
    bins, runs = np.zeros(len(stamps.times), dtype=int), np.unique(stamps.runs)
    for run in runs:
        own = stamps.runs == run
        distinct, rank = np.unique(stamps.times[own], return_inverse=True)
        bins[own] = run * _BINS + rank * max(_BINS // len(runs), 1) // len(distinct)
    labels, bins = np.unique(bins, return_inverse=True)
    centres = np.bincount(bins, stamps.times) / np.bincount(bins)
    distances = np.abs(centres - centres[:, None]) / stamps.times.max()
    return bins, np.where(labels // _BINS == labels[:, None] // _BINS, distances, np.inf)


def _covariance_of_means(
    means: np.ndarray, counts: np.ndarray, distances: np.ndarray, regressors: np.ndarray
) -> np.ndarray:
    """The posterior mean of the covariance of one sensor's noise, averaged over each bin."""
    white = np.diag(counts.mean() / counts)
    roots = np.sqrt(np.diag(white))
    scaled = regressors / roots[:, None]
    scaled = scaled / np.where(scaled.any(axis=0), np.linalg.norm(scaled, axis=0), 1)
    vectors, values, _ = np.linalg.svd(scaled)
    # The contrasts are the combinations of the means that the fit cannot have changed.
    contrasts = vectors[:, np.sum(values > 1e-6) :] / roots[:, None]
    if (freedom := contrasts.shape[1]) <= 2 or not (means @ contrasts).any():
        return white * float(np.sum((means / roots) ** 2))  # Too few are left for a model.
    ratios, kernels = np.append(0.0, _RATIOS), np.exp(-distances / _MEMORIES[:, None, None])
    values, vectors = np.linalg.eigh(contrasts.T @ kernels @ contrasts)
    variances = 1 + ratios[:, None, None] * np.maximum(values, 0)  # by ratio, memory and contrast
    squares = np.sum((means @ contrasts @ vectors) ** 2 / variances, axis=2)
    logs = -(np.log(variances).sum(axis=2) + freedom * np.log(squares)) / 2
    prior = np.where(ratios > 0, (1 - _PRIOR_OF_WHITE) / len(_RATIOS), _PRIOR_OF_WHITE)
    weights = prior[:, None] * np.exp(logs - logs.max())
    scales = weights / weights.sum() * squares / (freedom - 2)
    return scales.sum() * white + np.tensordot(ratios @ scales, kernels, 1)
