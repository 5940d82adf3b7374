"""Textbook formulas, written without any of xda's code. Ensembles are (members, values)."""

import numpy as np
import xarray as xr


def great_circle(lat1, lon1, lat2, lon2):
    lat1, lon1, lat2, lon2 = map(np.radians, (lat1, lon1, lat2, lon2))
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.clip(h, 0, 1)))


def gaspari_cohn(distance, radius):
    z = np.maximum(2 * np.abs(np.asarray(distance, float)) / radius, 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def kalman(mean, covariance, h, r, y):
    gain = np.linalg.solve(h @ covariance @ h.T + r, h @ covariance).T
    return mean + gain @ (y - h @ mean), covariance - gain @ h @ covariance


def etkf(x, hx, y, precision, inflation=1.0):
    """Hunt et al. (2007), by an eigendecomposition."""
    m = len(x)
    anomalies = hx - hx.mean(0)
    c = anomalies * precision
    values, vectors = np.linalg.eigh((m - 1) / inflation * np.eye(m) + c @ anomalies.T)
    w = vectors / values @ vectors.T @ c @ (y - hx.mean(0))
    root = vectors * np.sqrt((m - 1) / values) @ vectors.T
    return x.mean(0) + (w + root) @ (x - x.mean(0))


def etkf_svd(x, hx, y, precision, inflation=1.0):
    m = len(x)
    scale = np.sqrt(precision / (m - 1))
    u, s, vt = np.linalg.svd((hx - hx.mean(0)) * scale * inflation**0.5, full_matrices=False)
    s = np.where(s > 1e-13 * s.max(initial=0), s, 0)
    w = u @ (s / (1 + s**2) * (vt @ ((y - hx.mean(0)) * scale)))
    root = np.eye(m) + u * ((1 + s**2) ** -0.5 - 1) @ u.T
    return x.mean(0) + (w + root) @ (x - x.mean(0)) * inflation**0.5


def letkf(x, hx, y, error, weights, inflation=1.0, solver=etkf):
    """x is (members, rows, columns) and weights (columns, observations)."""
    out = np.empty(x.shape)
    for column, weight in enumerate(weights):
        near = weight > 0
        precision = (weight / error**2)[near]
        out[:, :, column] = solver(x[:, :, column], hx[:, near], y[near], precision, inflation)
    return out


def analyse(prior, table, radius, vertical=None, **options):
    """The LETKF of a DataArray on (member, [level], lat, lon), from a table with hx."""
    lat, lon = (c.values.ravel() for c in xr.broadcast(prior.lat, prior.lon))
    distance = great_circle(lat[:, None], lon[:, None], table.lat.values, table.lon.values)
    weights = gaspari_cohn(distance, radius)
    x = prior.values.reshape(prior.shape[0], -1, lat.size).astype(float)
    known = table.hx.transpose(..., "obs").values, table.value.values, table.error.values
    if vertical is None:
        return letkf(x, *known, weights, **options).reshape(prior.shape)
    rows = [letkf(x[:, [k]], *known, weights * own, **options) for k, own in enumerate(vertical)]
    return np.concatenate(rows, 1).reshape(prior.shape)
