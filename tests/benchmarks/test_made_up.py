import shutil

import numpy as np
import pytest
from scipy import stats

from benchmarks import made_up, targets
from benchmarks.__main__ import main
from benchmarks.store import Store
from benchmarks.tables import poor_starts

synthetic = pytest.importorskip("benchmarks.petab.synthetic")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
QUICK = "oral-dose", "enzyme"  # Between them: relative noise, and several experiments.


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in made_up.MODELS],
)
def test_the_compiled_likelihood_is_that_of_another_solver(name):
    model, target, data = made_up.MODELS[name], targets.load(name), synthetic.measurements(name)
    point = target.initial_position + 0.002 * np.cos(np.arange(len(model.parameters)))
    exact, noises = synthetic.simulate(model, 10**point)
    expected = np.where(
        [observable.is_relative for observable in model.observables],
        stats.lognorm.logpdf(data, noises, scale=exact),
        stats.norm.logpdf(data, exact, noises),
    )
    assert target.host_fn(point) == pytest.approx(expected.sum(), abs=0.05)


def test_all_seeds_but_the_first_start_far_from_a_fit(tmp_path):
    target = targets.load("oral-dose")
    first, second = (poor_starts.started(target, seed).initial_position for seed in (0, 1))
    np.testing.assert_allclose(10**first, [1.2, 4, 20, 6, 50, 0.12])
    assert -np.inf < target.host_fn(second) < target.host_fn(first) - 20
    words = "poor-starts --problems oral-dose --seeds 2 --evaluations 3"
    assert main([*words.split(), "--output", str(tmp_path)]) == 0
    assert len(Store(tmp_path).rows(poor_starts.KIND)) == 2
    assert "| oral-dose | 3 | 2 | 0 |" in (tmp_path / "poor-starts.md").read_text()
