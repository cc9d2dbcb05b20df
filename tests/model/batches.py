"""Evaluate a model as a run would, without the run."""

from contextlib import closing

from tmmcm.model.description import read_description
from tmmcm.model.model import Model


def evaluate(function, points, ledger=None, **options):
    """The values and the aux of a function of one scalar."""
    description = read_description(function, 0.0, **options)
    with description.precision(), closing(Model(description, 4)) as model:
        model.ledger = ledger
        return model.logdensities(points[None])
