"""The Kalman filter on periodic advection, after Evensen (1992).

A travelling sinusoid is observed at two points every five steps. Writes evensen_1992.png.
"""

import numpy as np
import pandas as pd
import xarray as xr

import xda

SIZE, UPDATES, SCALE = 50, 11, 4.0
SITES, VARIANCES = [5, 20], np.array([0.02, 0.04])


def run() -> tuple[xr.Dataset, xr.DataTree]:
    """The truth and the filter's result, at every step."""
    model, steps = xda.models.Advection(size=SIZE, speed=0.5), np.arange(1, 5 * UPDATES + 1)
    truth = xda.free_run(model.initial(), model, steps)
    network = pd.DataFrame({"x": SITES, "error": np.sqrt(VARIANCES)})
    obs = xda.sample_observations(truth.sel(time=steps[4::5]), network)
    # exp(-(r / scale)^2) is xda's Gaussian with this length.
    background = xda.covariance.Isotropic(std=1.0, length=SCALE / np.sqrt(2))
    method = xda.KalmanFilter(covariance=background, history=True)
    return truth, xda.cycle(0 * model.initial(), model, obs, method, times=steps)


def gain(result: xr.DataTree, time: int) -> xr.DataArray:
    """The gain's two columns at one of the updates."""
    p = xda.covariance.Dense(result["covariance"]["forecast"].sel(time=time).values)
    obs = {"x": SITES, "value": 0.0, "error": np.sqrt(VARIANCES)}
    return xda.KalmanFilter(covariance=p).gain(result["forecast"]["u"].sel(time=time), obs)["u"]


def draw(truth: xr.Dataset, result: xr.DataTree) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    grid, analysis = figure.add_gridspec(4, 3), result["analysis"]
    for column, update in enumerate((1, 4, UPDATES)):
        now, x = analysis.sel(time=5 * update), truth["x"]
        state, variance, gains = (figure.add_subplot(grid[row, column]) for row in range(3))
        state.plot(x, truth["u"].sel(time=5 * update), "k--", label="truth")
        state.plot(x, now["u"], label="estimate")
        state.set(title=f"after update {update}", ylabel="u", ylim=(-1.5, 1.5))
        variance.plot(x, now["u_spread"] ** 2)
        variance.set(ylabel="variance", ylim=(0, 1.05))
        gains.plot(x, gain(result, 5 * update).T, label=[f"x = {site}" for site in SITES])
        gains.set(ylabel="gain", xlabel="x", ylim=(-0.5, 1.6))
        if not column:
            state.legend()
            gains.legend()
    trace = figure.add_subplot(grid[3, :])
    trace.plot(analysis["time"], (analysis["u_spread"] ** 2).mean("x"))
    trace.set(xlabel="step", ylabel="trace(P) / n", ylim=(0, 1.05))
    figure.savefig("evensen_1992.png", dpi=90)


if __name__ == "__main__":
    draw(*run())
