"""The extended Kalman filter on a barotropic globe, after Gauthier, Courtier and Moll (1993).

The error variance of the wind over 24 hours at T21, with no model error, under radiosondes alone
and with a wind lidar in orbit. The networks are made up to resemble the paper's. With a mode for
each of the model's 483 degrees of freedom, the reduced-rank filter is the full one. Writes
gauthier_1993.png.
"""

import numpy as np
import pandas as pd
import xarray as xr

import xda

HOUR, EARTH, FIRST_GUESS = 3600.0, 6371.0, 4.0
TIMES = np.arange(1, 9) * 3 * HOUR
#: The lidar's altitude in km, with its error in m/s.
LIDARS = {400: 1.0, 800: 4.3}
#: South, north, west, east and the number of stations, mostly on northern land.
CONTINENTS = [
    (25, 65, 235, 290, 110), (38, 68, -8, 45, 110), (20, 68, 45, 140, 210), (-30, 32, 0, 40, 25),
    (-38, 5, 285, 315, 15), (-36, -15, 117, 152, 20),
]  # fmt: skip


def radiosondes() -> pd.DataFrame:
    """Both wind components, every six hours."""
    rng = np.random.default_rng(0)
    sites = np.concatenate([rng.uniform((s, w), (n, e), (k, 2)) for s, n, w, e, k in CONTINENTS])
    rows = [(*site, time, bearing) for time in TIMES[1::2] for site in sites for bearing in (0, 90)]
    return pd.DataFrame(rows, columns=["lat", "lon", "time", "bearing"]).assign(error=3.0)


def lidar(altitude: float) -> pd.DataFrame:
    """A beam 45 degrees off nadir that turns once in 10 s, with a shot every 1.5 s, on a polar orbit."""
    time = np.arange(1.5, TIMES[-1], 1.5)
    along = time * np.sqrt(398600 / (EARTH + altitude) ** 3)
    arc = np.arcsin((1 + altitude / EARTH) / np.sqrt(2)) - np.pi / 4
    below = np.array([np.cos(along), 0 * along, np.sin(along)])
    turn = 2 * np.pi * time / 10
    look = np.array([-np.sin(along) * np.cos(turn), np.sin(turn), np.cos(along) * np.cos(turn)])
    spot, ahead = np.cos(arc) * below + np.sin(arc) * look, np.cos(arc) * look - np.sin(arc) * below
    lon = np.arctan2(spot[1], spot[0])
    east, north = np.cos(lon) * ahead[1] - np.sin(lon) * ahead[0], ahead[2] / np.hypot(*spot[:2])
    columns = {
        "lat": np.arcsin(spot[2]),
        "lon": lon - 7.292e-5 * time,
        "bearing": np.arctan2(east, north),
    }
    shots = np.degrees(pd.DataFrame(columns)).assign(time=np.ceil(time / (3 * HOUR)) * 3 * HOUR)
    return shots.assign(lon=shots["lon"] % 360, error=LIDARS[int(altitude)])


def along_bearing(state: xr.Dataset) -> xr.DataArray:
    bearing = np.radians(state["bearing"])
    return state["u"] * np.sin(bearing) + state["v"] * np.cos(bearing)


def error(network: pd.DataFrame, length: float, propagate: bool = True) -> xr.DataArray:
    """The standard deviation of a wind component's analysis error after 24 hours."""
    model, operators = xda.models.Barotropic(21, dt=1.5 * HOUR), {"wind": along_bearing}
    truth = xda.free_run(model.initial(), model, TIMES)
    obs = xda.sample_observations(truth, network.assign(variable="wind"), operators=operators)
    # P depends on the values only through the flow, so exact ones keep that the same in all runs.
    obs["value"] = obs["truth"]
    background = model.covariance(FIRST_GUESS, length)
    method = xda.ReducedRankKF(
        covariance=background, rank=483, propagate=propagate, operators=operators
    )
    last = xda.cycle(model.initial(), model, obs, method, times=TIMES)["analysis"].isel(time=-1)
    return np.sqrt((last["u_spread"] ** 2 + last["v_spread"] ** 2) / 2)


def run(length: float) -> dict[str, xr.DataArray]:
    sondes = radiosondes()
    maps = {"radiosondes": error(sondes, length), "P not propagated": error(sondes, length, False)}
    return maps | {
        f"lidar at {km} km": error(pd.concat([sondes, lidar(km)]), length) for km in LIDARS
    }


def draw(results: dict[float, dict[str, xr.DataArray]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 10), layout="constrained")
    for axes, (length, maps) in zip(
        figure.subplots(4, len(results), squeeze=False).T, results.items(), strict=True
    ):
        for ax, (name, field) in zip(axes, maps.items(), strict=True):
            field.plot(ax=ax, vmin=0, cbar_kwargs={"label": "wind error [m/s]"})
            ax.set(
                title=f"{name}; first guess {FIRST_GUESS:g} m/s, {length:g} km",
                xlabel="",
                ylabel="",
            )
        sondes = radiosondes()
        axes[0].plot(sondes["lon"] % 360, sondes["lat"], "w.", markersize=1)
    figure.savefig("gauthier_1993.png", dpi=85)


if __name__ == "__main__":
    draw({length: run(length) for length in (400, 1200)})
