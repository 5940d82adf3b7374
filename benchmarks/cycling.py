"""Lorenz-96 cycles beside DAPPER's (pip install dapper), on one thread, statistics included."""

from collections.abc import Callable

import dask
import numpy as np
from common import interleaved
from threadpoolctl import threadpool_limits

import xda


def ours(size: int, members: int, radius: float | None, cycles: int) -> Callable[[], object]:
    model = xda.models.Lorenz96(size)
    truth = xda.free_run(model.initial(), model, np.arange(1, cycles + 1) * 0.05)
    obs = xda.sample_observations(truth, error=1)
    initial = xda.perturb(model.initial(), xda.covariance.Diagonal(0.03), members)
    method = xda.EnKF(radius=radius, inflation=1.08)
    return lambda: xda.cycle(initial, model, obs, method, keep="mean", progress=False)


def theirs(size: int, members: int, radius: float | None, cycles: int) -> Callable[[], object]:
    import dapper.da_methods as methods
    import dapper.mods as mods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96 import step, x0
    from dapper.tools.localization import nd_Id_localization

    dapper.tools.progressbar.disable_progbar = True
    obs = {**mods.partial_Id_Obs(size, np.arange(size)), "noise": 1}
    # Its own set-up analyses two sites at a time, which halves its work.
    obs["localizer"] = nd_Id_localization((size,), (2,))
    clock, start = (
        mods.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0),
        mods.GaussRV(mu=x0(size), C=0.001),
    )
    system = mods.HiddenMarkovModel({"M": size, "model": step, "noise": 0}, obs, clock, start)
    truth, values = system.simulate()
    if radius is None:
        return lambda: methods.EnKF("Sqrt", N=members, infl=1.04).assimilate(system, truth, values)
    return lambda: methods.LETKF(N=members, infl=1.04, loc_rad=radius / 3.64).assimilate(
        system, truth, values
    )


print(
    "| method | variables | members | xda, ms a cycle | DAPPER | times faster |\n"
    + "|---" * 6
    + "|"
)
with threadpool_limits(1), dask.config.set(num_workers=1):
    for case in ((40, 24, None, 1000), (40, 7, 14.6, 1000), (1000, 20, 14.6, 100)):
        times = interleaved({"xda": ours(*case), "DAPPER": theirs(*case)}, 5)
        a, b = (1000 * took / case[3] for took in times.values())
        print(
            f"| {'LETKF' if case[2] else 'ETKF'} | {case[0]} | {case[1]} | "
            f"{a:.2f} | {b:.2f} | {b / a:.1f} |"
        )
