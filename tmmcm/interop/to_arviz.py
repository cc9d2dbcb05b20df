"""Hand draws to ArviZ, whose `from_dict` changed its arguments in 1.0."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tmmcm.positions import Layout, leaf_names
from tmmcm.types import PyTree


def to_arviz(samples: PyTree, names: Sequence[str], statistics: dict[str, Any], aux: PyTree) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ: pip install arviz") from error
    layout = Layout.of(samples, "samples", batch_axes=2)
    posterior = dict(zip(leaf_names(samples), jax.tree.leaves(samples), strict=True))
    if tuple(names) != layout.names():
        flat = layout.ravel(samples, "samples", statistics["lp"].shape)
        posterior = dict(zip(names, np.moveaxis(flat, -1, 0), strict=True))
    # Derived quantities go beside the parameters, where PyMC and NumPyro put theirs.
    for name, leaf in zip(leaf_names({"aux": aux}), jax.tree.leaves(aux), strict=True):
        own = name.removeprefix("aux.")
        posterior[name if own in posterior or not own[:1].isalpha() else own] = leaf
    groups: dict[str, Any] = {"posterior": posterior, "sample_stats": statistics}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(groups)
    return arviz.from_dict(**groups)
