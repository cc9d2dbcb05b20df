"""The way in for pyPESTO, which is imported only when it is asked for."""

from importlib.util import find_spec
from typing import Any

from jax import Array


def pypesto_sampler(key: Array | None = None, **options: Any) -> Any:
    """A `Sampler` for `pypesto.sample.sample(problem, n_samples, sampler=...)`.

    It draws from exp(-objective) within the problem's bounds, in float64. The chains are laid end
    to end, `n_samples` draws in all; with `n_samples=None`, `options` say when to stop. The verdict
    is the `message` of pyPESTO's `sample_result`, and the whole `Result` is the sampler's `result`.

    Args:
        key: by default, one from NumPy's global generator, as for pyPESTO's own samplers; or
            key 0 if there is a `checkpoint`.
        options: those of `sample` that the problem does not settle, such as `target_ess`,
            `max_evaluations` and `checkpoint`; and `executor`, `timeout` and `on_error` of
            `black_box`. Here `on_error` is "reject" by default.
    """
    if not find_spec("pypesto"):
        raise ImportError("`pypesto_sampler` needs pyPESTO: pip install pypesto")
    from tmmcm.interop.pypesto_sampler import TransportMapSampler

    return TransportMapSampler(key, options)
