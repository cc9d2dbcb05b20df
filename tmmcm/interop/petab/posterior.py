"""The log posterior of a PEtab problem, on its parameters' own scales."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import petab.v1 as petab

from tmmcm.interop.petab.audit import find_disagreement
from tmmcm.interop.petab.files import read_problem
from tmmcm.interop.petab.likelihood import Noise, read_formulas, read_noise
from tmmcm.interop.petab.limits import require_supported, unsupported
from tmmcm.interop.petab.priors import Prior, read_prior, rescale
from tmmcm.interop.petab.simulator import Simulator, make_simulator
from tmmcm.interop.starts import audit_points, find_start, move_inside
from tmmcm.types import HostArray


@dataclass(frozen=True, eq=False)
class Posterior:
    """Points hold the estimated parameters, in the order of the parameter table."""

    names: tuple[str, ...]
    priors: tuple[Prior, ...]
    nominal: HostArray  # Of the whole table, on the linear scale.
    estimated: tuple[int, ...]  # Places in the table.
    simulator: Simulator
    noise: Noise

    @property
    def bounds(self) -> tuple[HostArray, HostArray]:
        return np.array([p.lower for p in self.priors]), np.array([p.upper for p in self.priors])

    def parameters(self, point: HostArray) -> HostArray:
        """Every parameter of the table, on the linear scale."""
        values = self.nominal.copy()
        for place, prior, value in zip(self.estimated, self.priors, point, strict=True):
            values[place] = rescale(value, prior.scale, "lin")
        return values

    def log_likelihood(self, parameters: HostArray) -> float:
        return self.noise.log_likelihood(self.simulator.predict(parameters))

    def log_density(self, point: HostArray) -> float:
        """With every constant, so that its integral is the marginal likelihood."""
        log_prior = sum(p.log_density(x) for p, x in zip(self.priors, point, strict=True))
        return self.log_likelihood(self.parameters(point)) + log_prior


def _build(problem: petab.Problem) -> Posterior:
    rows = problem.parameter_df.to_dict("index")
    priors = {name: read_prior(name, row) for name, row in rows.items() if row["estimate"] == 1}
    if not priors:
        raise ValueError("No parameter has estimate 1, so there is nothing to sample.")
    nominal = {name: row.get(petab.NOMINAL_VALUE, np.nan) for name, row in rows.items()}
    if unset := [name for name in rows if name not in priors and np.isnan(nominal[name])]:
        raise ValueError(f"{unset[0]} is not estimated, so it needs a nominalValue.")
    return Posterior(
        tuple(name if p.scale == "lin" else f"{p.scale}({name})" for name, p in priors.items()),
        tuple(priors.values()),
        np.array(list(nominal.values()), float),
        tuple(place for place, name in enumerate(rows) if name in priors),
        make_simulator(problem, read_formulas(problem)),
        read_noise(problem),
    )


def load(path: Path) -> tuple[Posterior, HostArray]:
    """The posterior of the problem in the YAML file `path`, and a start. Raises a `ValueError`
    unless the files are valid and the simulations pass the audit."""
    problem = read_problem(path)
    require_supported(problem)
    posterior = _build(problem)
    priors = posterior.priors

    def from_levels(levels: HostArray) -> HostArray:
        return np.array([p.quantile(level) for p, level in zip(priors, levels, strict=True)])

    nominal = posterior.nominal[list(posterior.estimated)]
    guess = np.array([rescale(x, "lin", p.scale) for p, x in zip(priors, nominal, strict=True)])
    guess = move_inside(guess, posterior.bounds, from_levels)
    start = find_start(posterior.log_density, guess, from_levels)
    points = [posterior.parameters(point) for point in audit_points(start, from_levels)]
    solver = posterior.simulator.objective.solver_options
    if cause := find_disagreement(problem, posterior.log_likelihood, points, solver):
        raise unsupported(cause)
    return posterior, start
