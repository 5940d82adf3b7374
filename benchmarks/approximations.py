"""What ``stride=`` and ``max_obs=`` save and cost, on W1 and on W1 with ten times the observations."""

from functools import partial

import dask
import numpy as np
from common import interleaved, w1

OPTIONS = [{}, {"stride": 2}, {"stride": 3}, {"stride": 5}, {"max_obs": 50}, {"max_obs": 200}]


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


print("| observations | option | times faster | change, as a share of the increment | RMSE |")
print("|---|---|---|---|---|")
for count in (10_000, 100_000):
    prior, obs, truth = w1(count=count)
    runs = {
        str(options): partial(prior.da.enkf, obs, radius=1500, **options) for options in OPTIONS
    }
    with dask.config.set(num_workers=1):
        times = interleaved(runs, 3)
    before, *means = (
        ds.f.isel(level=0).mean("member") for ds in (prior, *(run() for run in runs.values()))
    )
    for options, mean in zip(OPTIONS, means, strict=True):
        name = "".join(f"`{key}={value}`" for key, value in options.items()) or "exact"
        change = rms(mean - means[0]) / rms(means[0] - before)
        faster, error = times["{}"] / times[str(options)], rms(mean - truth.f.isel(level=0))
        print(f"| {count:,} | {name} | {faster:.1f} | {change:.0%} | {error:.3f} |")
