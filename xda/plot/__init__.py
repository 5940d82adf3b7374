"""Pictures of the diagnostics. Each takes ``ax=`` and returns what it drew on.

Those of a state are also under ``ds.da.plot``. Matplotlib is loaded on first use.
"""

from xda.plot.charts import departures, history, rank_histogram, tuning

__all__ = ["departures", "history", "rank_histogram", "tuning"]
