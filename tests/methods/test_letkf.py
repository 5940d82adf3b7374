"""The LETKF and ETKF against textbook formulas and against PDAF."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests import cases, oracles


def line(members, count, error, rows=3, seed=0):
    """Eleven columns on a line. Observations lie between 0 and 6, so the far end sees none."""
    rng = np.random.default_rng(seed)
    x = np.arange(11.0)
    values = rng.normal(size=(members, rows, x.size))
    prior = xr.DataArray(values, {"x": x}, ("member", "row", "x"), "f")
    table = xr.Dataset(
        {
            "x": ("obs", rng.uniform(0, 6, count)),
            "value": ("obs", rng.normal(size=count)),
            "error": ("obs", error * rng.uniform(1, 1.5, count)),
            "hx": (("obs", "member"), rng.normal(size=(count, members))),
        }
    )
    weights = oracles.gaspari_cohn(x[:, None] - table.x.values, 3)
    return (
        prior,
        table,
        (values, table.hx.values.T, table.value.values, table.error.values, weights),
    )


@pytest.mark.parametrize("error", [100, 1, 0.05])
@pytest.mark.parametrize("count", [1, 30, 5000])
@pytest.mark.parametrize("members", [2, 3, 9, 40, 200])
def test_equals_a_plain_letkf(members, count, error):
    prior, table, plain = line(members, count, error)
    np.testing.assert_allclose(
        prior.da.enkf(table, radius=3), oracles.letkf(*plain), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("count", [1, 8, 500])
@pytest.mark.parametrize("members", [4, 40])
def test_tiny_errors_equal_an_svd(members, count, error):
    prior, table, plain = line(members, count, error)
    expected = oracles.letkf(*plain, solver=oracles.etkf_svd)
    np.testing.assert_allclose(prior.da.enkf(table, radius=3), expected, rtol=0, atol=1e-6)


@given(
    st.integers(2, 24),
    st.integers(1, 60),
    st.integers(1, 40),
    st.floats(0.5, 2),
    st.integers(0, 99),
)
def test_any_shape_and_inflation(members, count, rows, inflation, seed):
    prior, table, plain = line(members, count, 0.5, rows, seed)
    analysis = prior.da.enkf(table, radius=3, inflation=inflation)
    np.testing.assert_allclose(analysis, oracles.letkf(*plain, inflation), rtol=0, atol=1e-9)


@pytest.mark.parametrize("error", [100, 1, 0.05])
@pytest.mark.parametrize("count", [1, 30, 1200])
@pytest.mark.parametrize("members", [2, 7, 200])
def test_without_localization_is_the_kalman_filter(members, count, error):
    rng = np.random.default_rng(3)
    x, at = np.arange(25.0), rng.uniform(0, 24, count)
    prior = xr.DataArray(rng.normal(size=(members, 25)), {"x": x}, ("member", "x"))
    y, errors = rng.normal(size=count), error * rng.uniform(1, 2, count)
    h = np.maximum(0, 1 - np.abs(at[:, None] - x))
    b = 1.3 * np.cov(prior.values.T)
    mean, covariance = oracles.kalman(prior.values.mean(0), b, h, np.diag(errors**2), y)
    table = pd.DataFrame({"x": at, "value": y, "error": errors})
    for options in ({"radius": None}, {"radius": 99, "taper": "boxcar"}):
        analysis = prior.da.enkf(table, inflation=1.3, **options).values
        np.testing.assert_allclose(analysis.mean(0), mean, rtol=0, atol=1e-9)
        np.testing.assert_allclose(np.cov(analysis.T), covariance, rtol=0, atol=1e-9)


@pytest.mark.parametrize("radius", [4000, None])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_vertical_localization(prior, obs, radius, logarithmic):
    surface = obs[:20].assign(variable="sp", value=obs.value[:20] + 730, level=np.nan)
    table = prior.da.observe(pd.concat([obs[20:], surface]))
    scale, option, reach = (
        (np.log, "0.6 scale heights", 0.6) if logarithmic else (np.asarray, "40000 Pa", 400)
    )
    gaps = scale(prior.level.values)[:, None] - scale(table.level.fillna(1000).values)
    vertical = oracles.gaspari_cohn(gaps, reach)
    analysis = prior.da.enkf(table.drop_vars("hx"), radius=radius, vertical_radius=option)
    for name, weights in (("t", vertical), ("sp", vertical[:1])):
        expected = oracles.analyse(prior[name], table, radius or np.inf, weights)
        np.testing.assert_allclose(analysis[name], expected, rtol=0, atol=1e-9)


def test_relaxation(prior, obs):
    def parts(**options):
        t = prior.da.enkf(obs, radius=4000, inflation=1.21, **options).t
        return t.mean("member"), t - t.mean("member")

    mean, plain = parts()
    before = 1.1 * (prior.t - prior.t.mean("member"))
    spread = 0.7 * before.std("member") + 0.3 * plain.std("member")
    xr.testing.assert_allclose(parts(rtpp=0.7)[1], 0.7 * before + 0.3 * plain, atol=1e-10)
    xr.testing.assert_allclose(parts(rtps=0.7)[1], plain * spread / plain.std("member"), atol=1e-10)
    xr.testing.assert_allclose(parts(rtps=0.7, rtpp=0.2)[0], mean, rtol=1e-13)


@pytest.mark.parametrize(
    ("folder", "options"),
    [("ftype4s0", {"radius": None}), ("ftype5s0", {"radius": 5, "taper": "boxcar"})],
)
def test_pdaf(data, folder, options):
    prior, table, expected = cases.pdaf(data, folder)
    analysis = prior.da.enkf(table, inflation=1 / 0.8, **options)
    np.testing.assert_allclose(analysis.f, expected, rtol=0, atol=1e-10)


def test_max_obs_keeps_the_nearest():
    prior, table, (*plain, weights) = line(8, 40, 0.5)
    weights[np.argsort(np.argsort(-weights)) >= 5] = 0
    analysis = prior.da.enkf(table, radius=3, max_obs=5)
    np.testing.assert_allclose(analysis, oracles.letkf(*plain, weights), rtol=0, atol=1e-9)


def test_stride_interpolates_the_transform():
    prior, table, (values, *plain) = line(6, 40, 0.5)
    identity = np.repeat(np.eye(6)[:, :, None], 11, 2)
    exact, coarse = oracles.letkf(identity, *plain), [0, 3, 6, 9, 10]
    mixed = np.apply_along_axis(lambda w: np.interp(range(11), coarse, w[coarse]), 2, exact)
    expected = np.einsum("ijc,jrc->irc", mixed, values)
    np.testing.assert_allclose(
        prior.da.enkf(table, radius=3, stride=3), expected, rtol=0, atol=1e-9
    )
