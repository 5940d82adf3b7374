"""One-point correlation maps for 20, 80 and 320 members, after Miyoshi, Kondo and Imamura (2014).

Far from the point the true correlation is zero, and what shows is noise of 1 / sqrt(members - 1).
Writes sampling_noise.png.
"""

import numpy as np
import xarray as xr

import xda

POINT = {"lat": 42.0, "lon": 180.0}


def run() -> xr.Dataset:
    coords = {"lat": np.arange(-78.0, 80, 6), "lon": np.arange(0.0, 360, 6)}
    blank = xr.DataArray(np.zeros((27, 60)), coords, name="z")
    covariance = xda.covariance.Isotropic(std=1.0, length="900 km")
    ensemble = xda.perturb(blank, covariance, 320)
    maps = {}
    for members in (20, 80, 320):
        some = ensemble.isel(member=slice(members))
        maps[f"{members} members"] = xr.corr(some, some.sel(POINT, drop=True), "member")
    spike = blank.copy()
    spike.loc[POINT] = 1
    taper = xda.covariance.Isotropic(std=1.0, length=4000 / 3.65, shape="gaspari-cohn").apply(spike)
    maps["20 members, localized at 4,000 km"] = maps["20 members"] * taper
    return xr.Dataset({**maps, "true": covariance.apply(spike)})


def draw(maps: xr.Dataset) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, name in zip(axes.flat, maps, strict=False):
        mesh = maps[name].plot(ax=ax, vmin=-1, vmax=1, cmap="RdBu_r", add_colorbar=False)
        ax.set(title=str(name), xlabel="longitude [°E]", ylabel="latitude [°N]")
        ax.label_outer()
    figure.colorbar(mesh, ax=axes, label="correlation with 42°N, 180°E")
    figure.savefig("sampling_noise.png", dpi=90)


if __name__ == "__main__":
    draw(run())
