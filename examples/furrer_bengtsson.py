"""What tapering does to a sample covariance, after Furrer and Bengtsson (2007).

250 points with an exponential covariance, samples of 20, 100 draws. Writes furrer_bengtsson.png.
"""

import numpy as np
import xarray as xr

from xda import tapering

N, DRAWS = 20, 100


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    z = np.clip(2 * r, 1e-9, 2)
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    return np.where(z <= 1, near, (2 - z) ** 4 * (2 * z * z + 4 * z - 1) / (24 * z))


def run() -> xr.Dataset:
    x = np.linspace(0, 1, 250)
    distance = np.abs(x[:, None] - x)
    true = np.exp(-distance / 0.05)
    samples = (
        np.random.default_rng(0).standard_normal((DRAWS, N, x.size)) @ np.linalg.cholesky(true).T
    )
    estimates = samples.transpose(0, 2, 1) @ samples / N
    best, radii = tapering.best_radius(true, distance, N), np.geomspace(0.02, 5, 25)
    matrices = {
        "true": true[None],
        "sample": estimates,
        "tapered": gaspari_cohn(distance / best.radius) * estimates,
    }
    spectra = {name: ("rank", np.linalg.eigvalsh(m).mean(0)[::-1]) for name, m in matrices.items()}
    tapers = [gaspari_cohn(distance / radius) for radius in radii]
    errors = {
        "measured": (
            "radius",
            [((taper * estimates - true) ** 2).sum() / DRAWS for taper in tapers],
        ),
        "expected": ("radius", [tapering.expected_error(true, N, taper) for taper in tapers]),
    }
    floor = tapering.expected_error(true, N, tapering.optimal_taper(true, N))
    return xr.Dataset({**spectra, **errors, "best": best.radius, "floor": floor}, {"radius": radii})


def draw(result: xr.Dataset) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in ("true", "sample", "tapered"):
        left.plot(np.arange(1, 61), result[name][:60], label=name)
    left.set(xlabel="rank", ylabel="eigenvalue", title="Mean spectra")
    right.loglog(result["radius"], result["measured"], "o", label="measured")
    right.loglog(result["radius"], result["expected"], label="expected")
    right.axhline(float(result["floor"]), color="0.5", linestyle="--", label="optimal taper")
    right.set(
        xlabel="Gaspari-Cohn radius",
        ylabel="squared error",
        title=f"Best radius {float(result['best']):.2f}",
    )
    left.legend()
    right.legend(loc="upper center")
    figure.savefig("furrer_bengtsson.png", dpi=90)


if __name__ == "__main__":
    draw(run())
