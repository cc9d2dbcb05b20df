import numpy as np
import pytest
from scipy import optimize

from benchmarks import ambiguous
from benchmarks.__main__ import main
from benchmarks.store import Store
from benchmarks.tables import symmetries


@pytest.mark.parametrize("name", ambiguous.MODELS)
def test_every_mode_holds_an_exact_fit_within_the_bounds(name):
    """Least squares from many starts, which shares nothing with the sampler."""
    model, rng = ambiguous.MODELS[name], np.random.default_rng(0)
    _, truth, (lower, upper) = ambiguous.simulate(model, 0)
    exact, bounds, shares = model.predict(*truth[:-1]), (lower[:-1], upper[:-1]), 0
    for _ in range(400):
        fit = optimize.least_squares(
            lambda x: model.predict(*x) - exact, rng.uniform(*bounds), bounds=bounds, max_nfev=60
        )
        shares += (fit.cost < 1e-6) * np.array(symmetries.mode_shares(model, np.c_[[fit.x], 0]))
        if shares.all():
            break
    assert shares.all()


@pytest.mark.parametrize("seed", [5, 6, 9])
def test_a_run_has_both_fits_of_two_pools_where_the_search_alone_has_one(seed):
    assert min(symmetries.measure("oral-two-pools", seed, None)["shares"]) > 0.2


def test_the_table_counts_runs_that_lack_a_mode_by_what_they_said(tmp_path):
    said = [(True, None, 0.4), (True, None, 0.0), (True, "near", 0.01), (False, None, 0.0)]
    for seed, (converged, caveat, share) in enumerate(said):
        row = {"converged": converged, "caveat": caveat, "shares": [share, 1 - share]}
        key = {"problem": "oral-volume", "budget": None, "seed": seed}
        Store(tmp_path).save(symmetries.KIND, key, row | {"parameters": 4})
    assert main(["symmetries", "--report", "--output", str(tmp_path)]) == 0
    assert "| oral-volume | 4 | 2 | 4 | 3 | 3 | 1 |" in (tmp_path / "symmetries.md").read_text()
