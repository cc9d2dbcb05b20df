import arviz
import numpy as np
import pytest
from scipy import signal

from benchmarks import agreement, scoring, targets, wolff


def autoregressive(rng, correlation, shape):
    noise = np.sqrt(1 - correlation**2) * rng.standard_normal((shape[0] + 2000, *shape[1:]))
    return signal.lfilter([1], [1, -correlation], noise, axis=0)[2000:]


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.95])
def test_wolff_recovers_the_time_of_an_ar1_chain(correlation):
    series = autoregressive(np.random.default_rng(0), correlation, (400_000,))
    exact = (1 + correlation) / (1 - correlation) / 2
    assert wolff.autocorrelation_time(series) == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("correlation", [0.3, 0.98])
def test_wolff_agrees_with_pyerrors(correlation):
    pyerrors = pytest.importorskip("pyerrors")
    series = autoregressive(np.random.default_rng(1), correlation, (5000,))
    observable = pyerrors.Obs([series], ["chain"])
    observable.gamma_method(S=wolff.WINDOW_FACTOR)
    assert wolff.autocorrelation_time(series) == pytest.approx(observable.e_tauint["chain"], 1e-6)


def test_wolff_takes_the_median_chain_and_the_worst_coordinate():
    assert wolff.worst_time(np.array([[1, 5], [2, 6], [90, 7]])) == 6
    assert wolff.autocorrelation_time(np.ones(100)) == np.inf


def two_modes_draws(rng, count, light=0.3):
    is_light = rng.random((4, count, 1)) < light
    noise = rng.standard_normal((4, count, 2))
    return np.where(is_light, -3 + 0.5 * noise, 3 + noise)


def test_exact_draws_are_right_even_when_repeated():
    target, rng = targets.load("two-modes-2"), np.random.default_rng(0)
    for _ in range(20):
        score = scoring.score(target, np.repeat(two_modes_draws(rng, 200), 10, axis=1))
        assert score.right
        assert 400 < score.ess < 1200


def test_wrong_short_and_stuck_runs_are_not_right():
    target, rng = targets.load("two-modes-2"), np.random.default_rng(0)
    exact = two_modes_draws(rng, 2000)
    assert not scoring.score(target, two_modes_draws(rng, 2000, light=0.36)).right
    assert not scoring.score(target, np.minimum(exact, 5.0)).right  # Only the last 2% is missing.
    assert not scoring.score(target, np.where(exact > 5.6, 300, exact)).right  # Same quantiles.
    assert not scoring.score(target, exact[:, :15]).right
    assert not scoring.score(target, exact[:, :1]).right
    assert not scoring.score(target, np.ones_like(exact)).right


def test_weights_are_used():
    target = targets.load("two-modes-2")
    draws = two_modes_draws(np.random.default_rng(0), 1000, light=0.5)
    score = scoring.score(target, draws, np.where(draws[..., 0] < -0.8, 0.3, 0.7))
    assert score.right
    assert score.ess == pytest.approx(4000 * 0.25 / 0.29, rel=0.02)
    assert not scoring.score(target, draws).right


@pytest.mark.parametrize("chains", [1, 4])
def test_effective_sizes_are_arviz_s(chains):
    rng = np.random.default_rng(0)
    columns = [autoregressive(rng, correlation, (3001, chains)).T for correlation in (0, 0.9)]
    draws = np.stack(columns, axis=-1)
    for method, values in [("bulk", draws.round(1)), ("mean", draws < -1.6)]:
        expected = [arviz.ess(1.0 * values[..., i], method=method) for i in range(2)]
        np.testing.assert_allclose(scoring.effective_sizes(values, method), expected, rtol=0.01)


def test_runs_agree_only_within_their_errors():
    rng = np.random.default_rng(0)

    def run(change=np.asarray, log_evidence=0.0):
        draws = change(autoregressive(rng, 0.5, (4000, 4, 2)).swapaxes(0, 1))
        evidence = {"log_evidence": rng.normal(log_evidence, 0.01), "log_evidence_error": 0.01}
        return agreement.marginals(draws) | evidence

    honest = [run() for _ in range(5)]
    assert agreement.compare(honest)["agree"] == "yes"
    assert agreement.compare(honest[:1])["agree"] is None
    shifted, clipped = run(lambda x: x + 0.15), run(lambda x: np.where(abs(x) > 2.2, x / 2, x))
    for odd in (shifted, clipped, run(log_evidence=0.1)):
        assert agreement.compare([*honest, odd])["agree"] == "**no**"
