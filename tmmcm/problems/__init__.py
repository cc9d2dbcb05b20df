"""Example posteriors with known answers.

>>> problem = load("bod")
>>> problem.parameter_names
('ultimate_demand', 'rate')
"""

from collections.abc import Callable
from functools import cache, partial

from tmmcm.problems import bod, darcy, maple, predator_prey
from tmmcm.problems.problem import Problem, Reference

__all__ = ["NAMES", "Problem", "Reference", "load"]

_BUILDERS: dict[str, Callable[[], Problem]] = {
    "bod": partial(bod.synthetic, "bod"),
    "bod-ridge": partial(bod.synthetic, "bod-ridge"),
    "bod-marske": bod.marske,
    "predator-prey": predator_prey.problem,
    "maple": maple.problem,
    "darcy": darcy.problem,
}
NAMES = tuple(_BUILDERS)


@cache  # The same function objects every time, so that compiled code is reused.
def load(name: str) -> Problem:
    """The example problem called `name`, one of `NAMES`."""
    if name not in _BUILDERS:
        raise ValueError(f"Unknown problem {name!r}; choose from {', '.join(NAMES)}.")
    return _BUILDERS[name]()
