import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests import cases, oracles
from xda.covariance import Dense, Diagonal, Isotropic, LowRank

FORMULAS = {
    "gaussian": lambda s: np.exp(-(s**2) / 2),
    "exponential": lambda s: np.exp(-s),
    "soar": lambda s: (1 + s) * np.exp(-s),
    "matern": lambda s: (1 + s + s**2 / 3) * np.exp(-s),
    "gaspari-cohn": lambda s: oracles.gaspari_cohn(s, 2 * np.sqrt(10 / 3)),
}


def chord(state, lat, lon):
    return 12742 * np.sin(oracles.great_circle(state.lat, state.lon, lat, lon) / 12742)


def blank(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon}, name="f")


GRIDS = {
    "small": blank(np.arange(-80.0, 90, 20), np.arange(0.0, 360, 30)),
    "global": blank(np.arange(90.0, -91, -4), np.arange(-180.0, 180, 4)),
    "regional": blank(np.arange(0.0, 50), np.arange(340.0, 400, 1.1) % 360),
    "unstructured": blank(np.arange(-88.0, 90, 4), np.arange(0.0, 360, 6)).stack(
        cell=["lat", "lon"], create_index=False
    ),
}


@pytest.mark.parametrize("shape", FORMULAS)
@pytest.mark.parametrize("grid", GRIDS)
def test_a_column_of_the_matrix_is_the_formula(grid, shape):
    state = GRIDS[grid].copy()
    for place in (0, state.size // 2, state.size - 1):
        unit = state.copy(data=(np.arange(state.size) == place).reshape(state.shape) * 1.0)
        here = unit[unit.argmax(...)]
        expected = 9 * FORMULAS[shape](chord(state, float(here.lat), float(here.lon)) / 900)
        np.testing.assert_allclose(Isotropic(3.0, "900 km", shape).apply(unit), expected, atol=1e-8)


@given(st.sampled_from(list(FORMULAS)), st.floats(0.01, 3), st.booleans())
def test_every_shape_is_valid_at_any_length(shape, length, ring):
    state = (
        xr.DataArray(np.zeros(30), {"x": ("x", np.arange(30), {"modulo": 30})})
        if ring
        else GRIDS["small"]
    )
    units = np.eye(state.size).reshape(-1, *state.shape)
    basis = xr.DataArray(units, state.coords, ("member", *state.dims))
    matrix = (
        Isotropic(1.0, length * (10 if ring else 6000), shape)
        .apply(basis)
        .values.reshape(state.size, -1)
    )
    np.testing.assert_allclose(matrix.diagonal(), 1)
    assert np.linalg.eigvalsh(matrix).min() > -1e-7


def test_std_fields_levels_and_variables(prior):
    state = prior.isel(member=0, drop=True).transpose("lon", "level", "lat") * 0
    state.t[3, 1, 4] = 1
    std = 1 + np.cos(np.radians(state.lat))
    column = Isotropic({"t": std[::-1]}, 2000, vertical_length="300 hPa").apply(state)
    expected = (
        std
        * float(std[4])
        * FORMULAS["gaussian"](chord(state, -22.5, 60) / 2000)
        * FORMULAS["gaussian"]((state.level - 850) / 300)
    )
    assert list(column) == ["t"]
    xr.testing.assert_allclose(column.t, expected.transpose(*state.t.dims), atol=1e-9)
    with pytest.raises(xda.OptionError, match="does not cover"):
        Isotropic(std[1:], 2000).apply(state)


@pytest.mark.parametrize("shape", FORMULAS)
@pytest.mark.parametrize("grid", ["small", "global"])
def test_samples_have_the_covariance(grid, shape):
    state = GRIDS[grid]
    draws = Isotropic(2.0, 1500, shape).sample(state, 1500, seed=1)
    here = draws[:, 5, 3]
    expected = FORMULAS[shape](chord(state, float(here.lat), float(here.lon)) / 1500)
    # Sampling gives 1 / sqrt(1500), and the 1,024 waves about as much again.
    assert cases.rmse((draws * here).mean("member") / 4, expected) < 0.045
    near = expected > 0.3
    assert abs(float(((draws * here).mean("member") / 4 - expected).where(near).mean())) < 0.08


@pytest.mark.parametrize("grid", ["small", "global", "unstructured"])
def test_perturbing_keeps_the_mean_and_is_the_same_when_lazy(grid):
    state = (GRIDS[grid] + xr.DataArray([1.0, 2], {"level": [0, 1]})).astype("float32").rename("f")
    covariance = 0.5 * Isotropic(1.0, 2000, vertical_length=1) + Isotropic(1.0, 500)
    ensemble = xda.perturb(state, covariance, 30, seed=2)
    with cases.no_compute():
        lazy = xda.perturb(
            state.chunk({state.dims[0]: state.shape[0] // 3}), covariance, 30, seed=2
        )
    xr.testing.assert_allclose(lazy, ensemble, atol=1e-5)
    xr.testing.assert_allclose(ensemble.mean("member"), state, atol=1e-5)
    assert ensemble.dtype == np.float32
    assert float(ensemble.var("member", ddof=1).mean()) == pytest.approx(1.5, rel=0.1)


def test_explicit_forms_agree_and_add():
    x = np.arange(4)
    state, modes = (
        xr.DataArray([1.0, 2, 3, 4], {"x": x}),
        np.random.default_rng(0).normal(size=(2, 4)),
    )
    matrix = modes.T @ modes
    labelled = xr.DataArray(matrix, {"x": x, "x_2": x}).isel(x=[2, 0, 1, 3])
    for covariance in (
        Dense(matrix),
        Dense(labelled),
        LowRank(xr.DataArray(modes, {"x": x}, ("mode", "x"))),
    ):
        total = np.float64(2) * covariance + Diagonal(3.0)
        np.testing.assert_allclose(total.apply(state), (2 * matrix + 9 * np.eye(4)) @ state.values)
        np.testing.assert_allclose(
            np.cov(total.sample(state, 40_000).T), 2 * matrix + 9 * np.eye(4), atol=0.3
        )
    for bad in (
        lambda: Dense([[1, 2], [0, 1]]),
        lambda: -1 * Diagonal(1),
        lambda: Dense(np.eye(3)).apply(state),
    ):
        with pytest.raises(xda.OptionError):
            bad()
