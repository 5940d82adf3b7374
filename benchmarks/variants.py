"""The ensemble Kalman variants on W1, and how their time grows with the observations."""

from functools import partial

import dask
from common import interleaved, w1
from threadpoolctl import threadpool_limits

VARIANTS = {
    **{name: {"variant": name} for name in ("letkf", "denkf", "stochastic", "ensrf", "eakf")},
    "stochastic, Schur": {"variant": "stochastic", "schur": True},
    "letkf, finite-size": {"inflation": "finite-size"},
}

runs = {}
for count in (10_000, 20_000, 40_000):
    prior, obs, _ = w1(count=count)
    for name, options in list(VARIANTS.items())[: 7 if count == 10_000 else 5]:
        runs[name, count] = partial(prior.da.enkf, obs, radius=1500, **options)
with threadpool_limits(1), dask.config.set(num_workers=1):
    times = interleaved(runs, 4)
print(
    "| variant | time over the LETKF's | with 2 times the observations | with 4 times |\n"
    + "|---" * 4
    + "|"
)
for name in VARIANTS:
    growth = [
        f"{times[name, n] / times[name, 10_000]:.1f}" if (name, n) in times else ""
        for n in (20_000, 40_000)
    ]
    print(f"| {name} | {times[name, 10_000] / times['letkf', 10_000]:.2f} | {' | '.join(growth)} |")
