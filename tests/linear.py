"""A small linear problem, and its Kalman filter and smoother by filterpy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import xda
from tests import oracles

SIZE, STEPS = 6, 8
_rng = np.random.default_rng(0)
M = 0.6 * np.eye(SIZE) + 0.25 * _rng.normal(size=(SIZE, SIZE))
P0, Q = (a @ a.T / SIZE + 0.1 * np.eye(SIZE) for a in _rng.normal(size=(2, SIZE, SIZE)))
Q = 0.2 * Q
X0 = _rng.normal(size=SIZE)
SITES, ERRORS = np.array([0.5, 2.0, 4.25]), np.array([0.5, 0.8, 0.3])
H = np.maximum(0, 1 - np.abs(SITES[:, None] - np.arange(SIZE)))
Y = _rng.normal(size=(STEPS, SITES.size))

STATE = xr.Dataset({"u": ("x", X0)}, {"x": np.arange(SIZE), "time": 0})
OBS = pd.DataFrame(
    {
        "time": np.repeat(np.arange(1, STEPS + 1), SITES.size),
        "x": np.tile(SITES, STEPS),
        "value": Y.ravel(),
        "error": np.tile(ERRORS, STEPS),
    }
)
B = xda.covariance.Dense(P0)


def _times(state, matrix):
    return state.assign(u=state.u.copy(data=state.u.values @ matrix.T))


def plain_model(state, start, end):
    return _times(state, np.linalg.matrix_power(M, round(end - start)))


@dataclass(frozen=True)
class Model:
    def __call__(self, state, start, end):
        return plain_model(state, start, end)

    def tangent(self, state, perturbation, start, end):
        return plain_model(perturbation, start, end)

    def adjoint(self, state, sensitivity, start, end):
        return _times(sensitivity, np.linalg.matrix_power(M, round(end - start)).T)


def exact_ensemble(members=SIZE + 1):
    """Members with exactly the mean X0 and the covariance P0."""
    draws = np.random.default_rng(1).normal(size=(members, SIZE))
    basis = np.linalg.qr(draws - draws.mean(0))[0] * np.sqrt(members - 1)
    return STATE.assign(u=(("member", "x"), X0 + basis @ np.linalg.cholesky(P0).T))


def reference(q=0.0):
    """Filtered means and covariances, then smoothed ones."""
    from filterpy.kalman import KalmanFilter

    kf = KalmanFilter(SIZE, SITES.size)
    kf.x, kf.P, kf.F, kf.H, kf.R, kf.Q = X0.copy(), P0.copy(), M, H, np.diag(ERRORS**2), q * Q
    means, covariances, *_ = kf.batch_filter(Y)
    if q:
        return means, covariances, *kf.rts_smoother(means, covariances)[:2]
    # Without Q the backward pass inverts a nearly singular P, and the closed form is exact.
    powers = np.array([np.linalg.matrix_power(M, k + 1) for k in range(STEPS)])
    r = np.diag(np.tile(ERRORS, STEPS) ** 2)
    x, p = oracles.kalman(X0, P0, np.concatenate(H @ powers), r, Y.ravel())
    return means, covariances, powers @ x, powers @ p @ powers.transpose(0, 2, 1)


def deviations(covariances):
    return np.sqrt(np.einsum("tii->ti", covariances))
