"""The order of the steps of an ensemble Kalman analysis, alone and in a cycle."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import OptionError, listing, warn
from xda.methods import inflation, observation_space, solvers
from xda.methods.dynamics import Values
from xda.methods.ensemble import by_grid, row_counts
from xda.methods.localization import Localization
from xda.methods.perturb import add_noise
from xda.methods.problem import Problem, ensemble_fields
from xda.methods.radius import choose_radius
from xda.methods.spread import Spread, random_rotation
from xda.methods.stepper import Output, Run, Stepper
from xda.methods.update import EnsembleUpdate
from xda.obs.observed import Observed, merge
from xda.operators.modulation import Modulation
from xda.state.grids import Unstructured
from xda.state.layout import Arrays, Field, Layout
from xda.state.vector import Vector, by_name

#: The variants, the serial ones with their rule for one observation.
VARIANTS: dict[str, Any] = {
    "letkf": None,
    "stochastic": None,
    "denkf": None,
    "ensrf": observation_space.ensrf,
    "eakf": observation_space.eakf,
}


class Steps:
    """An ``EnKF`` fitted to a layout. ``past`` are copies of the fields that a smoother updates."""

    def __init__(
        self, method: Any, ds: xr.Dataset, layout: Layout, fields: list[Field], past: Any = ()
    ) -> None:
        self.method, self.layout, self.fields = method, layout, fields
        self.vector, self.groups = Vector(ds, layout, fields), by_grid([*fields, *past])
        self.localization, self.modulation = method._localization(layout, fields), None
        if method.modulate:
            count = None if method.modulate is True else method.modulate
            self.modulation = Modulation.of(
                layout, self.localization.scale, self.localization.taper, count
            )
            self.localization = replace(self.localization, scale=None)
        if method.stride > 1:
            if any(isinstance(field.grid.at(0), Unstructured) for field in fields):
                raise OptionError("stride= needs a structured grid: leave it out, or use max_obs=")
            if self.localization.scale and layout.levels:
                raise OptionError(
                    "stride= cannot be combined with a vertical_radius on levels that vary by "
                    "column: leave one of them out"
                )
        self.bounds = [self._bounds(own) for own in self.groups]
        self.factors: dict[Hashable, xr.Variable] = {}
        if isinstance(method.inflation, xr.DataArray | xr.Dataset):
            given = by_name(method.inflation, [field.name for field in fields])
            self.factors = {
                n: inflation.checked(self.vector.aligned(n, f, "inflation"))
                for n, f in given.items()
            }

    def _bounds(self, fields: list[Field]) -> np.ndarray | None:
        bounds = self.method.bounds or {}
        if absent := set(bounds) - {field.name for field in self.fields}:
            raise OptionError(
                f"bounds= names {listing(absent)}, but {listing(self.vector.fields)} are analysed"
            )
        try:
            limits = np.array(
                [bounds.get(field.variable, (None, None)) for field in fields], float
            ).reshape(len(fields), 2)
        except (ValueError, TypeError):
            limits = np.array([[1.0, 0.0]])
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        if not (limits[:, 0] < limits[:, 1]).all():
            raise OptionError(
                "bounds= takes (lower, upper) for each variable, with None for no limit"
            )
        return limits.repeat(row_counts(self.layout, fields), 0).T if bounds else None

    def match(self, problem: Problem) -> None:
        self.method._match(problem, self.localization)
        problem.network = replace(problem.network, extend=self.modulation)

    def widened(self, arrays: Arrays, seed: int) -> Arrays:
        """The prior after the inflation that H(x) must see: by a field, and additive."""
        if self.factors:
            arrays = inflation.inflated(arrays, self.layout.member, self.factors)
        if self.method.additive is not None:
            ds = self.vector.ds.assign({field.name: arrays[field.name] for field in self.fields})
            vector = Vector(ds, self.layout, self.method.additive._fields(self.fields))
            ds = add_noise(vector, self.method.additive, np.random.default_rng([seed, 4]))
            arrays = {**arrays, **{field.name: ds.variables[field.name] for field in self.fields}}
        return arrays

    def analyse(self, problem: Problem, seed: int) -> tuple[Values, dict[str, Any]]:
        method, unchanged = self.method, problem.about(problem.arrays)
        problem.arrays = self.widened(problem.arrays, seed)
        # Where everything depends on everything, H(x) is computed now, in a pass of its own.
        at_once = (
            self._in_observation_space
            or method._scheme == "auto"
            or not self.localization.radius < math.inf
        )
        if problem.defers and not at_once and problem.network.size:
            problem.report()
            return self.update(problem, None, seed)
        observed = problem.usable()
        if not informative(observed):
            return unchanged.unchanged(self.fields), {"xda_radius": self._stated(math.inf)}
        return self.update(problem, observed, seed)

    @property
    def _in_observation_space(self) -> bool:
        tapered = not self.localization.uniform or self.localization.selective
        return (self.method.schur and tapered) or VARIANTS[self.method.variant] is not None

    def _stated(self, chosen: float) -> Any:
        """The radius as an attribute: a number, or one for each observed variable as text."""
        radius, radii = self.localization.radius, self.localization.radii
        if radii is None:
            return chosen if math.isnan(radius) else radius
        return " ".join(
            f"{k}: {r:g}" for k, r in zip(self.localization.kinds, radii, strict=False) if r == r
        )

    def update(
        self, problem: Problem, observed: Observed | None, seed: int, radius: float | None = None
    ) -> tuple[Values, dict[str, Any]]:
        """The new values, and the attributes that tell what was chosen."""
        method, layout, localization, attrs = self.method, self.layout, self.localization, {}
        factor = float(method.inflation) if not method._scheme and not self.factors else 1.0
        if observed is not None:
            if method._scheme == "auto":
                factor = attrs["xda_inflation"] = inflation.from_innovations(observed)
            if math.isnan(localization.radius):
                radius = radius or choose_radius(problem, observed, localization, factor)
                localization = replace(localization, radius=radius)
            if self._in_observation_space:
                observed = self._among_observations(observed, localization, factor, seed)
        rotation = random_rotation(seed, layout.members) if method.rotate else None
        updates = []
        for own, bounds in zip(self.groups, self.bounds, strict=True):
            current = sum(
                row_counts(layout, [field for field in own if field.name == field.variable])
            )
            spread = Spread(factor, method.rtps, method.rtpp, rotation, bounds, current)
            update = EnsembleUpdate(
                localization.for_fields(layout, own),
                self._solver(own, factor, seed),
                spread,
                method.stride,
            )
            updates.append(
                (
                    own,
                    update
                    if observed is None
                    else update.given(observed, layout.sizes.get(layout.time_dim, 1)),
                )
            )
        return problem.update(updates, observed), {
            **attrs,
            "xda_radius": self._stated(localization.radius),
        }

    def _among_observations(
        self, observed: Observed, localization: Localization, factor: float, seed: int
    ) -> Observed:
        space, rule = self.layout.grid.space, VARIANTS[self.method.variant]
        if rule is None:
            return observation_space.perturbed(space, observed, localization, factor, seed)
        return observation_space.serial(space, observed, localization, factor, rule)

    def _solver(self, fields: list[Field], factor: float, seed: int) -> solvers.Solver:
        method, m = self.method, self.layout.members
        if self._in_observation_space:
            return solvers.Regression(m, serial=not method.schur)
        if self.modulation:
            return solvers.Modulated(m, factor, self.modulation.rows(self.layout, fields))
        if method.variant == "stochastic":
            return solvers.Stochastic(m, factor, seed)
        if method._scheme == "finite-size":
            return solvers.FiniteSize(m)
        return (solvers.Deterministic if method.variant == "denkf" else solvers.SquareRoot)(
            m, factor
        )


def informative(observed: Observed) -> bool:
    hx = observed.hx
    if observed.size and (hx[0] == hx[0, 0]).all() and (hx == hx[:, :1]).all():
        warn("the members are all equal at the observations, so these change nothing: perturb them")
        return False
    return observed.size > 0


class EnsembleStepper(Stepper):
    """Its memory holds the adaptive inflation, the automatic radius, and a smoother's past states."""

    def __init__(self, method: Any, run: Run) -> None:
        super().__init__(run)
        layout, template, values = run.layout, run.dynamics.template, run.dynamics.initial()
        self.method, self.four_dimensional = method, method.time_radius is not None
        self.fields = ensemble_fields(layout, run.arrays(values), method.variables)
        self.vector = Vector(
            template, layout, [f for f in layout.fields.values() if layout.member in f.dims]
        )
        self.past = {
            f"{back} before: {field.name}": replace(
                field, name=f"{back} before: {field.name}", copy_of=field.name
            )
            for back in range(1, method.lag + 1)
            for field in self.fields
        }
        self.layout = replace(layout, fields={**layout.fields, **self.past})  # type: ignore[dict-item]
        self.steps = Steps(method, template, layout, self.fields, self.past.values())
        self.memory = {name: values[field.variable] for name, field in self.past.items()}
        self.adaptive = by_grid(self.fields) if method._scheme == "adaptive" else []
        for k, own in enumerate(self.adaptive):
            self.memory[f"inflation {k}"] = np.full(own[0].grid.size, inflation.FIRST)
        if math.isnan(self.steps.localization.radius):
            self.memory["radius"] = np.array(np.nan)

    def match(self, problem: Problem) -> None:
        self.steps.match(problem)

    def _seed(self, k: int) -> int:
        return int(self.run.rng(k, f"analysis {self.method.seed}").integers(2**62))

    def _widened(self, k: int, values: Values) -> Values:
        for number, own in enumerate(self.adaptive):
            self.steps.factors |= inflation.on_grid(own, self.memory[f"inflation {number}"])
        if not self.steps.factors and self.method.additive is None:
            return values
        arrays = self.steps.widened(self.run.arrays(values), self._seed(k))
        return values | {field.name: arrays[field.name].values for field in self.fields}

    def forecast(self, k: int, values: Values) -> Values:
        for name, field in reversed(self.past.items()):
            back = int(name.partition(" ")[0]) - 1
            self.memory[name] = (
                self.memory[f"{back} before: {field.variable}"] if back else values[field.variable]
            )
        if not self.four_dimensional:
            return super().forecast(k, values)
        # H(x) is taken along the way, so what widens the prior must come before it.
        self.parts: list[Observed] = []
        end, first = self.run.elapsed(self.run.span(k)[1]), 0
        stops = iter(self.run.stops(k))
        for now, problem in self.along(
            k, self._widened(k, values) if self.run.stops(k) else values
        ):
            values = now
            if problem:
                part = problem.usable()
                self.parts.append(
                    part._replace(
                        row=part.row + first,
                        when=part.when * 0 + self.run.elapsed(next(stops)) - end,
                    )
                )
                first, self.last = first + problem.status.size, problem
        return self.perturbed(k, values)

    def analyse(self, k: int, values: Values) -> Values:
        if self.four_dimensional:
            if not self.parts:
                return values
            problem, observed = self.last.about(self.run.arrays(values)), merge(self.parts)
        else:
            problem = self.run.problem(k, self._widened(k, values))
            observed = problem.usable()
        if not informative(observed):
            return values
        if self.past:
            past: Arrays = {
                name: xr.Variable(field.dims, self.memory[name])
                for name, field in self.past.items()
            }
            problem = problem.about({**problem.arrays, **past})
            problem.layout = self.layout
        localization, radius = self.steps.localization, None
        if "radius" in self.memory:
            # One cycle's choice is noisy, so the logarithm is smoothed over about ten.
            radius, old = (
                choose_radius(problem, observed, localization, 1.0),
                float(self.memory["radius"]),
            )
            radius = radius if math.isnan(old) else old**0.9 * radius**0.1
            self.memory["radius"], localization = (
                np.array(radius),
                replace(localization, radius=radius),
            )
        new = self.steps.update(problem, observed, self._seed(k), radius)[0]
        for number, own in enumerate(self.adaptive):
            key, std = f"inflation {number}", self.method.inflation_std
            self.memory[key] = inflation.adapted(
                self.memory[key], own[0].grid, observed, localization, std
            )
        self.memory |= {name: new.pop(name) for name in self.past}
        return values | new

    def extras(self, node: str) -> Mapping[Hashable, xr.Variable]:
        extras: dict[Hashable, xr.Variable] = {}
        for number, own in enumerate(self.adaptive if node == "analysis" else ()):
            factors = inflation.on_grid(own, self.memory[f"inflation {number}"])
            extras |= {f"{name}_inflation": factor for name, factor in factors.items()}
        if "radius" in self.memory and node == "analysis":
            extras["xda_radius"] = xr.Variable((), self.memory["radius"])
        return extras

    def outputs(self, k: int, values: Values) -> Iterator[Output]:
        lag = self.method.lag
        # A state is final when it leaves the window, or when the run ends.
        for back in (range(lag + 1) if k == self.run.count - 1 else [lag]) if lag else ():
            own = {
                f.name: self.memory[f"{back} before: {f.name}"] if back else values[f.name]
                for f in self.fields
            }
            if back <= k:
                yield Output(
                    "smoothed",
                    k - back,
                    {f.name: xr.Variable(f.dims, own[f.name]) for f in self.fields},
                )
