"""Is the analysis any good, and which knob should be turned? Results are labelled xarray objects."""

from xda.diagnostics.departures import departures
from xda.diagnostics.impact import impact
from xda.diagnostics.influence import influence
from xda.diagnostics.scores import anomaly_correlation, crps, exceedance, rmse
from xda.diagnostics.state import correlation_map, increment, spread_reduction
from xda.diagnostics.statistics import desroziers, rank_histogram, statistics
from xda.diagnostics.validation import cross_validate

__all__ = [
    "anomaly_correlation",
    "correlation_map",
    "cross_validate",
    "crps",
    "departures",
    "desroziers",
    "exceedance",
    "impact",
    "increment",
    "influence",
    "rank_histogram",
    "rmse",
    "spread_reduction",
    "statistics",
]
