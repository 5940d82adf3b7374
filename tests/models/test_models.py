import sys

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xda
from xda import models
from xda.covariance import Diagonal
from xda.models import Advection, Barotropic, Executable, Lorenz63, Lorenz96

CASES = {
    "advection": (Advection(size=20, speed=0.7), {}, 3.3),
    "lorenz63": (Lorenz63(), {}, 0.25),
    "lorenz96": (Lorenz96(), {}, 0.2),
    "lorenz96 with its forcing": (Lorenz96(), {"forcing": 7.0}, 0.2),
    "barotropic": (Barotropic(damping=3e4), {}, 3 * 3600),
}


@pytest.mark.parametrize("name", CASES)
def test_tangent_adjoint_and_members(name):
    model, extra, end = CASES[name]
    state = model.initial().assign(extra)
    assert models.check_tangent(model, state, 0, end) < 1e-7
    assert models.check_adjoint(model, state, 0, end) < 1e-12
    ensemble = xda.perturb(state, Diagonal(0.5), 3).transpose(..., "member")
    before, together = ensemble.copy(deep=True), model(ensemble, 0, end)
    xr.testing.assert_identical(ensemble, before)
    xr.testing.assert_allclose(together.isel(member=1), model(ensemble.isel(member=1), 0, end))
    assert together.time == end


def test_the_checks_catch_a_mistake():
    class Wrong(Lorenz63):
        def _rate_tangent(self, x, dx):
            return 1.001 * super()._rate_tangent(x, dx)

    for check in (models.check_tangent, models.check_adjoint):
        with pytest.raises(xda.ModelError, match="differs"):
            check(Wrong(), Wrong().initial(), 0, 0.25)


def test_advection_is_exact():
    model = Advection(size=30, speed=0.7, dx=2)
    np.testing.assert_allclose(
        model(model.initial(2), 1, 4).u, np.sin((np.arange(30) * 2 - 2.1) * np.pi / 15), atol=1e-13
    )


def test_the_lorenz_models_against_scipy():
    def l63(_, s):
        return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 / 3 * s[2]]

    def l96(_, x):
        return [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)]

    for model, rate in ((Lorenz63(dt=0.001), l63), (Lorenz96(dt=0.001), l96)):
        state = model.initial()
        expected = solve_ivp(
            rate, (0, 0.5), state.to_array().values.ravel(), rtol=1e-11, atol=1e-11
        ).y[:, -1]
        np.testing.assert_allclose(
            model(state, 0, 0.5).to_array().values.ravel(), expected, atol=1e-6
        )


@pytest.mark.parametrize("truncation", [21, 42, 63])
def test_a_rossby_haurwitz_wave_travels_at_its_speed(truncation):
    model, start = Barotropic(truncation), np.datetime64("2020-01-01")
    assert model.initial().u.shape == {21: (32, 64), 42: (64, 128), 63: (96, 192)}[truncation]
    later = model(model.rossby_haurwitz(time=start), start, start + np.timedelta64(1, "D"))
    turned = (4 * 7 * 7.848e-6 - 2 * 7.292e-5) / 30 * 86400
    lat, lon = np.radians(later.lat), 4 * (np.radians(later.lon) - turned)
    v = -6.371e6 * 7.848e-6 * 4 * np.cos(lat) ** 3 * np.sin(lat) * np.sin(lon)
    np.testing.assert_allclose(later.v, v, atol=1e-5)


def test_the_barotropic_model_conserves_energy_and_enstrophy():
    model = Barotropic(dt=900)
    weights = np.polynomial.legendre.leggauss(32)[1]
    first = model.initial()
    last = model(first, 0, 5 * 86400)
    assert abs(last.v - first.v).max() > 10
    before, after = (
        [weights @ f.mean("lon").values for f in (s.u**2 + s.v**2, model.vorticity(s) ** 2)]
        for s in (first, last)
    )
    np.testing.assert_allclose(after, before, rtol=1e-6)


def test_balanced_wind_errors_have_the_stated_size():
    model = Barotropic()
    np.testing.assert_allclose(
        model.covariance(3, "800 km").variance(model.initial()).to_array(), 9, rtol=1e-6
    )


def test_jax_derives_what_is_written_by_hand():
    import jax.numpy as jnp

    def advance(fields, length):
        def f(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        x, h = fields["x"], 0.05
        for _ in range(round(length / h)):
            k = [f(x)]
            for share in (0.5, 0.5, 1):
                k.append(f(x + share * h * k[-1]))
            x = x + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        return {"x": x}

    ours, theirs = Lorenz96(), models.Jax(advance)
    state = ours.initial()
    ensemble = xda.perturb(state, Diagonal(1.0), 3)
    xr.testing.assert_allclose(theirs(ensemble, 0, 0.1), ours(ensemble, 0, 0.1), rtol=1e-12)
    for name in ("tangent", "adjoint"):
        a, b = (getattr(model, name)(state, ensemble, 0, 0.1).x.values for model in (ours, theirs))
        np.testing.assert_allclose(a, b, rtol=1e-11)
    assert models.check_adjoint(theirs, state, 0, 0.1) < 1e-12


PROGRAM = """
import shutil, sys, netCDF4
source, target, length, member, note = sys.argv[1:]
if note == "fail" and member == "1":
    sys.exit("the time step is too long")
assert note in ("fail", "a; b $HOME")
shutil.copy(source, target)
with netCDF4.Dataset(target, "a") as file:
    file["u"][:] = file["u"][:] + float(length)
"""


def test_an_outside_program():
    ensemble = xda.perturb(Advection(size=8).initial(), Diagonal(1.0), 2).assign_coords(
        member=["a", "b"]
    )
    command = [sys.executable, "-c", PROGRAM, "{input}", "{output}", "{length}", "{member}"]
    result = xda.free_run(ensemble, Executable([*command, "a; b $HOME"], workers=2), [1.5, 2])
    np.testing.assert_allclose(result.u - ensemble.u, [[[1.5] * 8] * 2, [[2] * 8] * 2])
    with pytest.raises(
        xda.ModelError, match=r"(?s)cycle 0.*member b exited with status 1.*too long"
    ):
        xda.free_run(ensemble, Executable([*command, "fail"]), [1])


def test_a_program_that_hangs_is_absent_or_writes_nothing():
    state = Advection().initial()
    hang = [
        sys.executable,
        "-c",
        "import sys, time; print('stuck', file=sys.stderr, flush=True); time.sleep(600)",
    ]
    for model, message in (
        (Executable(hang, timeout=1.5), "timeout of 1.5 s.*stuck"),
        (Executable(["./no-such-model"]), "cannot start"),
        (Executable([sys.executable, "-c", ""]), "wrote nothing"),
    ):
        with pytest.raises(xda.ModelError, match=message):
            model(state, 0, 1)
    with pytest.raises(xda.OptionError, match="no shell"):
        Executable("model in.nc out.nc")
