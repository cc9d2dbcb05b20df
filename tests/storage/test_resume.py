"""An interrupted run goes on to the very draws of an unbroken one, and repeats no call."""

from contextlib import suppress

import numpy as np
import pytest

import tmmcm
from tests.known import assert_banana, banana
from tests.runs import near_banana
from tmmcm.driver import host
from tmmcm.driver.storage import SCHEMA
from tmmcm.storage import archive
from tmmcm.storage.checkpoint import telling_points

pytestmark = pytest.mark.filterwarnings("ignore:The run has not converged")


class Interrupted:
    """The banana, with Ctrl-C at the given calls."""

    def __init__(self, *stops):
        self.stops, self.calls = stops, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls in self.stops:
            raise KeyboardInterrupt
        return banana(x)


def run(model, path=None, **options):
    return tmmcm.sample(0, tmmcm.black_box(model), np.zeros(2), checkpoint=path, **options)


@pytest.mark.parametrize(
    ("options", "stops"),
    [
        ({"max_evaluations": 8000, "bounds": (-9, 40)}, (100, 500, 900, 1500, 2200, 3000, 7000)),
        pytest.param({"max_evaluations": 1200}, (250, 500, 1100), marks=pytest.mark.slow),
        pytest.param(
            {"max_evaluations": 5000, "kernel": "local"}, (1200, 1600, 4000), marks=pytest.mark.slow
        ),
        pytest.param(
            {"max_evaluations": 3000, "kernel": "drg"}, (1000, 2700), marks=pytest.mark.slow
        ),
        pytest.param(
            {"max_evaluations": 1000, "coarse": near_banana}, (20, 800), marks=pytest.mark.slow
        ),
    ],
    ids=["search", "surrogate", "local", "drg", "coarse"],
)
def test_ctrl_c_loses_only_the_call_in_flight(tmp_path, options, stops):
    path, model, num_checks = tmp_path / "run", Interrupted(*stops), 0
    for _ in stops:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(model, path, **options)
        num_checks += len(telling_points(archive.read(path, SCHEMA).ledger.evaluations))
    resumed, unbroken = run(model, path, **options), run(banana, **options)
    np.testing.assert_array_equal(resumed.samples, unbroken.samples)
    assert resumed.log_evidence == unbroken.log_evidence
    assert model.calls == unbroken.num_evaluations + len(stops) + num_checks
    # Under local moves, a chain is several walkers' draws in turn.
    so_far = caught.value.partial_result.logdensity
    np.testing.assert_array_equal(so_far[:, :50], unbroken.logdensity[:, :50])
    assert np.isin(so_far, unbroken.logdensity).all()


def test_a_warm_up_of_another_method_hands_on_its_points(tmp_path, monkeypatch):
    def run_from_afar(model, path, max_evaluations):
        box = tmmcm.black_box(lambda x: model(1e3 * (x - 50)))
        options = {"checkpoint": path, "surrogate": False, "max_evaluations": max_evaluations}
        return tmmcm.sample(0, box, np.zeros(2), **options)

    whole = run_from_afar(banana, None, 20_000)
    paid = whole.num_evaluations - whole.logdensity.size - 100
    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(host, "METHOD", host.METHOD - 1)
        run_from_afar(Interrupted(paid + 1), tmp_path / "run", 20_000)
    (tmp_path / "copy").write_bytes((tmp_path / "run").read_bytes())

    values = []
    with pytest.warns(tmmcm.SamplingWarning, match=f"another version.*the {paid} points"):
        result = run_from_afar(
            lambda x: values.append(banana(x)) or values[-1], tmp_path / "run", paid + 5000
        )
    assert_banana(1e3 * (result.samples - 50))
    assert paid + 4900 < result.num_evaluations <= paid + 5000
    assert np.median(values[30:300]) > -20, "It has climbed from the start again."

    with pytest.raises(KeyboardInterrupt):
        run_from_afar(Interrupted(300), tmp_path / "copy", paid + 5000)
    with pytest.warns(tmmcm.SamplingWarning, match="another version"):
        resumed = run_from_afar(banana, tmp_path / "copy", paid + 5000)
    np.testing.assert_array_equal(resumed.samples, result.samples)
