import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xda
from tests import cases
from xda import diagnostics as dg
from xda.covariance import Diagonal
from xda.models import Lorenz63


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_profile_has_the_states_units_and_pressure_downwards(prior, obs, ax):
    xda.plot.departures(dg.departures(prior, obs), by="level", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("RMS of t [K]", "level [hPa]")
    assert ax.yaxis_inverted()


def test_rows_in_other_units_are_not_mixed_in(prior, obs, ax):
    obs["units"] = ["degF"] * 40 + [""] * 20
    obs.loc[:39, "value"] = obs.value[:40] * 1.8 - 459.67
    table = dg.departures(prior, obs)
    dots = prior.da.plot.departures(table, ax=ax).collections[0]
    assert dots.colorbar.ax.get_ylabel() == "O-B of t [degF]"
    np.testing.assert_allclose(np.sort(dots.get_array()), np.sort(table.omb[:40]))


def test_a_correlation_map_is_at_its_points_level(prior, ax):
    state = prior.rename(level="plev")[["sp", "t"]]
    state.da.plot.correlation({"variable": "t", "lat": 7.5, "lon": 40, "level": 500}, ax=ax)
    assert ax.collections[0].get_array()[6, 2] == pytest.approx(1)
    assert "plev = 500" in ax.get_title()
    with pytest.raises(xda.OptionError, match="at= names 'height'"):
        state.da.plot.mean("t", at={"height": 2}, ax=ax)


def test_any_calendar_has_a_time_axis(prior, obs, ax):
    times = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    table = dg.departures(prior.expand_dims(time=times), obs.assign(time=np.tile(times, 20)))
    xda.plot.departures(table, by="time", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0, 1, 2])
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1], cases.rmse(table.omb[1::3], 0))


def test_a_mesh_is_drawn_without_gaps(ax):
    k = np.arange(2000)
    lat = np.degrees(np.arcsin((k + 0.5) / 1000 - 1))
    mesh = xr.DataArray(
        lat, {"lat": ("cell", lat), "lon": ("cell", k * 137.508 % 360)}, "cell", "f"
    )
    drawn = mesh.da.plot.mean(ax=ax).collections[0]
    y = drawn.get_coordinates()[1:, 1:, 1]
    assert np.abs(drawn.get_array().filled(np.nan) - y)[np.abs(y) < 70].max() < 6


def test_the_overview_of_a_state_without_positions_has_only_charts():
    prior = xda.perturb(Lorenz63().initial(), Diagonal(1.0), 10)
    obs = xda.sample_observations(Lorenz63().initial(), error=1)
    figure = prior.da.plot.overview(prior.da.enkf(obs, radius=None), obs)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [ax.get_title() for ax in figure.axes] == ["Fit", "Rank histogram of the prior"]


def test_the_overview_of_a_series_does_not_take_members_for_times(prior, obs):
    series = prior.t.rename(member="time").assign_coords(time=xr.date_range("2001", periods=8))
    analysis = series.da.enkf(obs, radius=4000, member_dim="time")
    figure = series.da.plot(member_dim="time").overview(analysis, obs)
    assert "Observations minus prior, all levels" in [ax.get_title() for ax in figure.axes]
