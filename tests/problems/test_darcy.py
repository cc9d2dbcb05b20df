import jax
import numpy as np
import pytest

from tmmcm import problems
from tmmcm.problems import darcy

POSITION = np.linspace(-0.5, 0.7, len(darcy.MODES))


def error_against_a_closed_form(intervals):
    """The source is -k (laplacian u + grad log k . grad u), for u = sin(pi x) sin(2 pi y)."""
    nodes = np.arange(1, intervals) / intervals
    x, y = np.pi * nodes[:, None], np.pi * nodes
    log_k = slope_x = slope_y = 0
    for coefficient, (i, j) in zip(POSITION, darcy.MODES, strict=True):
        size = darcy.AMPLITUDE * coefficient / (1 + i + j)
        log_k += size * np.cos(i * x) * np.cos(j * y)
        slope_x -= size * i * np.sin(i * x) * np.cos(j * y)
        slope_y -= size * j * np.cos(i * x) * np.sin(j * y)
    exact = np.sin(x) * np.sin(2 * y)
    drift = slope_x * np.cos(x) * np.sin(2 * y) + slope_y * 2 * np.sin(x) * np.cos(2 * y)
    source = np.pi**2 * np.exp(log_k) * (5 * exact - drift)
    return np.abs(jax.jit(darcy.solve, static_argnums=1)(POSITION, intervals, source) - exact).max()


def test_the_solver_converges_to_a_closed_form_at_second_order():
    rough, fine = map(error_against_a_closed_form, (12, 24))
    assert fine < 0.01
    assert rough / fine == pytest.approx(4, rel=0.1)


def test_the_coarse_mesh_is_off_by_about_a_nat_across_the_posterior():
    problem = problems.load("darcy")
    noise = np.random.default_rng(0).normal(size=(50, len(darcy.MODES)))
    points = problem.reference.mean + 0.3 * problem.reference.sd * noise
    fine, coarse = (
        jax.jit(jax.vmap(density))(points)
        for density in (problem.logdensity_fn, problem.coarse_logdensity_fn)
    )
    assert 0.5 < np.std(fine - coarse) < 5
    assert problems.load("bod").coarse_logdensity_fn is None
