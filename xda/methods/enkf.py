"""The ensemble Kalman filter: its options, and the order of its steps."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from xda.blocks.block import Frame
from xda.errors import OptionError, listing, warn
from xda.kernels.tapers import TAPERS
from xda.methods.dynamics import Values
from xda.methods.letkf import Transform
from xda.methods.localization import Localization, by_grid, check_positions
from xda.methods.method import Method, check_number
from xda.methods.problem import Problem, ensemble_fields
from xda.methods.radius import choose_radius, radius_from_correlations
from xda.methods.stepper import Run, Stepper
from xda.obs.observed import Observed
from xda.state import units
from xda.state.grids import Unstructured
from xda.state.heights import height_scale
from xda.state.layout import Field, Layout
from xda.state.result import State, rebuild
from xda.state.vector import Vector

VARIANTS = ("letkf",)


@dataclass(frozen=True, kw_only=True)
class EnKF(Method):
    """The ensemble Kalman filter.

    The default variant is the LETKF of Hunt et al. (2007) with the symmetric square root. In each
    column, with anomalies X and Y = HX and the tapered R, P = [(m - 1) I + Y' R^-1 Y]^-1, the mean
    moves by X P Y' R^-1 (y - mean(Hx)), and the anomalies become X [(m - 1) P]^1/2.

    Parameters
    ----------
    radius
        The distance at which an observation's weight reaches zero: "800 km", or a number (km on
        the sphere, else in the coordinates' units). "auto" chooses it by cross-validation, and
        None gives the global ETKF.
    vertical_radius
        The same in the vertical: "200 hPa", "500 m", "0.5 scale heights" (log-pressure), or a
        number in the level's units. Its weight multiplies the horizontal one.
    taper
        "gaspari-cohn" or "boxcar". It multiplies 1 / error^2.
    inflation
        Multiplies the prior covariance, everywhere.
    rtps, rtpp
        The fraction by which the analysis is relaxed to the inflated prior's spread, or to its
        perturbations.
    stride
        An approximation: compute the weights at every so-many-th column and interpolate them.
    max_obs
        An approximation: each column uses only the nearest so many observations.
    variables
        The variables to update; by default every floating-point one with members.
    member_dim
        The member dimension, if it is not recognised or is another, such as "time".
    axes
        Names for the roles "lat", "lon", "level", "time" or "cartesian", if not recognised.
    operators
        For each derived quantity observed, a function of the state at the observations.
    window
        How far in time an observation may be from the state's time: "3 h".
    background_check
        Reject observations further from the prior mean than this many sqrt(spread^2 + error^2).
    error_correlation
        The correlation of errors within each ``error_group`` of the table: a number, a matrix,
        or a function of the group's rows that gives one.
    """

    radius: float | str | None = "auto"
    vertical_radius: float | str | None = None
    taper: str = "gaspari-cohn"
    inflation: float = 1.0
    rtps: float = 0.0
    rtpp: float = 0.0
    variant: str = "letkf"
    stride: int = 1
    max_obs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None and not self._automatic:
            units.quantity(self.radius, "radius")
        if self.vertical_radius is not None:
            units.quantity(self.vertical_radius, "vertical_radius")
        for name, known in (("taper", TAPERS), ("variant", VARIANTS)):
            if getattr(self, name) not in known:
                raise OptionError(
                    f"{name}={getattr(self, name)!r} is unknown: use {listing(known)}"
                )
        check_number("inflation", self.inflation, lambda x: 0 < x < math.inf, "a positive factor")
        for name in ("rtps", "rtpp"):
            check_number(
                name, getattr(self, name), lambda x: 0 <= x <= 2, "a fraction, usually from 0 to 1"
            )
        for name in ("stride", "max_obs")[: 1 + (self.max_obs is not None)]:
            whole = "a positive whole number"
            check_number(
                name, getattr(self, name), lambda x: x > 0 and isinstance(x, Integral), whole
            )

    @property
    def _automatic(self) -> bool:
        return isinstance(self.radius, str) and self.radius == "auto"

    def analyse(self, state: State, obs: Any, *, error: Any = None) -> State:
        """The analysis ensemble: the same object with new values, lazy if the state is."""
        problem = Problem.of(self, state, obs, error)
        fields = ensemble_fields(problem.layout, problem.arrays, self.variables)
        localization = self._localization(problem.layout, fields)
        self._match(problem, localization)
        problem.refuse_dead(() if problem.lazy else [field.name for field in fields])
        values, radius = self._update(problem, fields, localization)
        return rebuild(state, values, self._history(), {"xda_radius": radius})

    def _stepper(self, run: Run) -> Stepper:
        return _Ensemble(self, run)

    def _match(self, problem: Problem, localization: Localization) -> None:
        problem.match(
            localization.scale, localized=not math.isinf(localization.radius) or bool(self.max_obs)
        )

    def _update(
        self, problem: Problem, fields: list[Field], localization: Localization
    ) -> tuple[dict, float]:
        automatic, observed = math.isnan(localization.radius), None
        # Where everything depends on everything, H(x) is computed now, in a pass of its own.
        if problem.defers and not (automatic or localization.uniform):
            problem.report()
        else:
            observed = problem.usable()
            if not _informative(observed, problem.quiet):
                return problem.unchanged(fields), math.inf if automatic else localization.radius
            if automatic:
                localization = replace(
                    localization, radius=self._choose(problem, observed, localization)
                )
        updates = []
        for own in by_grid(fields):
            update = Transform(
                localization.for_fields(problem.layout, own),
                self.inflation,
                self.rtps,
                self.rtpp,
                self.stride,
            )
            updates.append((own, update if observed is None else update.given(observed)))
        return problem.update(updates, observed), localization.radius

    def _localization(self, layout: Layout, fields: list[Field]) -> Localization:
        """The options in the state's terms. The radius is NaN if it is still to be chosen."""
        if self._automatic:
            # A few scalars, as in Lorenz-63, have no distances to choose from.
            pointlike = not layout.grid.dims and not any(field.rows for field in fields)
            radius = math.inf if pointlike else math.nan
        else:
            radius = math.inf if self.radius is None else units.quantity(self.radius, "radius")[0]
        if not math.isinf(radius) or self.max_obs:
            check_positions(layout, fields, self.radius)
        if math.isfinite(radius):
            radius = units.in_units(self.radius, layout.distance_units, "radius")
        scale = (
            None
            if self.vertical_radius is None
            else height_scale(layout, self.vertical_radius, fields)
        )
        if self.stride > 1:
            if any(isinstance(field.grid.at(0), Unstructured) for field in fields):
                raise OptionError("stride= needs a structured grid: leave it out, or use max_obs=")
            if scale and layout.levels:
                raise OptionError(
                    "stride= cannot be combined with a vertical_radius on levels that vary by "
                    "column: leave one of them out"
                )
        return Localization(radius, TAPERS[self.taper], self.max_obs, scale)

    def _choose(self, problem: Problem, observed: Observed, localization: Localization) -> float:
        layout = problem.layout
        radius = choose_radius(layout.grid.space, observed, localization, self.inflation)
        if radius is not None:
            return radius
        fields = [layout.field(stencil.name) for stencil in problem.network.stencils()]
        field = next(
            f
            for f in (*fields, *layout.fields.values())
            if f.grid.names and layout.member in f.dims
        )
        grid, time = field.grid.at(int(observed.time[0])), int(observed.time[0])
        now = observed.at(time).take(slice(64))
        steps = [
            slice(None, None, math.ceil(n / 4096 ** (1 / len(grid.shape)))) for n in grid.shape
        ]
        index = {**dict.fromkeys(field.rows, slice(1)), layout.time_dim: slice(time, time + 1)}
        index |= dict(zip(grid.dims, steps, strict=True))
        x = (
            Frame.of(layout, field)
            .flatten(problem.arrays[field.name].isel(index, "ignore").values)[0, 0]
            .T
        )
        return radius_from_correlations(
            grid.space, now.points, now.hx, grid.part(steps).points(), x.astype(float), localization
        )


def _informative(observed: Observed, quiet: bool) -> bool:
    hx = observed.hx
    if observed.size and (hx[0] == hx[0, 0]).all() and (hx == hx[:, :1]).all():
        warn("the members are all equal at the observations, so these change nothing: perturb them")
        return False
    return observed.size > 0


class _Ensemble(Stepper):
    def __init__(self, method: EnKF, run: Run) -> None:
        super().__init__(run)
        self.method = method
        self.fields = ensemble_fields(
            run.layout, run.arrays(run.dynamics.initial()), method.variables
        )
        self.localization = method._localization(run.layout, self.fields)
        own = [field for field in run.layout.fields.values() if run.layout.member in field.dims]
        self.vector = Vector(run.dynamics.template, run.layout, own)

    def match(self, problem: Problem) -> None:
        self.method._match(problem, self.localization)

    def analyse(self, k: int, values: Values) -> Values:
        return (
            values
            | self.method._update(self.run.problem(k, values), self.fields, self.localization)[0]
        )
