"""The examples run, draw their pictures, and show what their papers found."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_quick_start(example):
    table = example("quick_start")["table"]
    assert abs(table.hx.mean("time") - table.value).max() < 0.3


def test_evensen(example):
    script = example("evensen_1992")
    truth, result = script["run"]()
    script["draw"](truth, result)
    variance = result["analysis"].u_spread ** 2
    # After the first update the low patch at x = 5 moves at the flow's 0.5 a step.
    assert [float(variance.sel(time=t, x=slice(0, 12)).idxmin()) for t in (5, 7, 9)] == [5, 6, 7]
    trace = variance.mean("x").values
    assert (np.diff(trace[4::5]) < 0).all()
    assert trace[-1] < trace[4] / 4
    gain = script["gain"](result, 5)
    np.testing.assert_allclose([gain[0, 5], gain[1, 20]], [1 / 1.02, 1 / 1.04], rtol=1e-5)
    assert abs(result["analysis"].u[-1] - truth.u[-1]).mean() < 0.2


def test_gauthier(example):
    script = example("gauthier_1993")
    maps = script["run"](1200)
    script["draw"]({1200: maps})
    sondes, frozen, low, high = maps.values()

    def mean(field, south, north):
        return float(field.sel(lat=slice(south, north)).mean())

    # The southern jet is unstable and hardly observed; without propagation the growth is hidden.
    assert -60 < sondes.max("lon").idxmax() < -30
    assert sondes.max() > script["FIRST_GUESS"]
    assert frozen.max() <= script["FIRST_GUESS"] * (1 + 1e-6)
    south, tropics, north = (
        mean(sondes - low, *band) for band in ((-90, -20), (-20, 20), (20, 90))
    )
    assert south > tropics > north > 0
    assert mean(low, -90, 90) < mean(high, -90, 90)
    assert mean(low, -20, 20) > 1.2 * max(mean(low, -90, -45), mean(low, 45, 90))


def test_furrer_and_bengtsson(example):
    script = example("furrer_bengtsson")
    result = script["run"]()
    script["draw"](result)
    assert 0 < int(result.measured.argmin("radius")) < result.sizes["radius"] - 1
    assert float(result.measured.idxmin()) == pytest.approx(float(result.best), rel=0.25)
    np.testing.assert_allclose(result.measured, result.expected, rtol=0.05)
    assert result["sample"][0] > result["true"][0]
    assert abs(result["sample"][20:]).max() < 1e-10
    assert (
        abs(result.tapered - result["true"]).sum()
        < abs(result["sample"] - result["true"]).sum() / 3
    )


def test_sampling_noise(example):
    script = example("sampling_noise")
    maps = script["run"]()
    script["draw"](maps)
    noise = np.sqrt((maps.where(maps["true"] < 1e-5) ** 2).mean())
    for members in (20, 80, 320):
        assert float(noise[f"{members} members"]) == pytest.approx((members - 1) ** -0.5, rel=0.15)
    assert noise["20 members, localized at 4,000 km"] < 1e-6
