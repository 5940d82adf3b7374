"""Spherical harmonics on a Gaussian grid, as real matrices, so that transposes are exact."""

import numpy as np


class Harmonics:
    """Real harmonics up to a triangular truncation, with a mean square of one, on the unit sphere.

    Coefficients are (..., m, 2, n), cosine and sine, flattened; fields are (..., lat, lon).
    """

    def __init__(self, truncation: int) -> None:
        from scipy.fft import next_fast_len

        # Enough points for products of two fields to be free of aliasing.
        rows = next_fast_len(-(-(3 * truncation + 1) // 4), real=True) * 2
        mu, weights = np.polynomial.legendre.leggauss(rows)
        self.lat, self.lon = np.degrees(np.arcsin(mu)), np.arange(2 * rows) * 180 / rows
        self.weights = weights[:, None] / (4 * rows)
        self.mu, cos = mu[:, None], np.sqrt(1 - mu**2)
        size = truncation + 1
        self.shape = (size, 2, size)
        m, n = np.arange(size)[:, None], np.arange(size + 1)
        ratio = np.sqrt(np.maximum(n * n - m * m, 0) / np.abs(4 * n * n - 1))[..., None]
        p = np.zeros((size, size + 1, rows))
        for order in range(size):
            p[order, order] = (
                p[order - 1, order - 1] * cos * np.sqrt(1 + 0.5 / order) if order else 1
            )
            for degree in range(order + 1, size + 1):
                before = (
                    ratio[order, degree - 1] * p[order, degree - 2] if degree > order + 1 else 0
                )
                p[order, degree] = (mu * p[order, degree - 1] - before) / ratio[order, degree]
        n, lower = n[:-1, None], np.roll(p, 1, 1)[:, :-1]
        slope = ((n + 1) * ratio[:, :-1] * lower - n * ratio[:, 1:] * p[:, 1:]) / cos
        self.degree = np.broadcast_to(n.T, self.shape).ravel()
        angle, norm = m * np.radians(self.lon), np.where(m, np.sqrt(2), 1)
        waves = np.stack([norm * np.cos(angle), norm * np.sin(angle)], 1)
        turned = m[..., None] * waves[:, ::-1] * [[-1], [1]]
        self.value = p[:, :-1], waves.reshape(2 * size, -1)
        #: The eastward and northward wind of a streamfunction.
        self.east, self.north = (
            (-slope, self.value[1]),
            (p[:, :-1] / cos, turned.reshape(2 * size, -1)),
        )
        self.exists = np.broadcast_to(
            (m <= n.T)[:, None] & np.stack([m >= 0, m > 0], 1), self.shape
        ).ravel()

    def to_grid(self, coefficients: np.ndarray, basis: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        legendre, fourier = basis
        spectra = coefficients.reshape(-1, *self.shape).transpose(1, 2, 0, 3) @ legendre[:, None]
        field = spectra.reshape(len(fourier), -1).T @ fourier
        return field.reshape(*coefficients.shape[:-1], self.lat.size, self.lon.size)

    def transposed(self, field: np.ndarray, basis: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The transpose of ``to_grid``. Of a field times ``weights``, that is the projection."""
        legendre, fourier = basis
        spectra = (fourier @ field.reshape(-1, self.lon.size).T).reshape(
            len(legendre), 2, -1, self.lat.size
        )
        coefficients = spectra @ legendre[:, None].transpose(0, 1, 3, 2)
        return coefficients.transpose(2, 0, 1, 3).reshape(*field.shape[:-2], -1)
