"""What pyPESTO's RoadRunner importer cannot be trusted with."""

import numpy as np
import petab.v1 as petab

_USE_AMICI = (
    "Simulate it with AMICI: pip install 'pypesto[amici]' (it needs a C++ compiler), import the "
    "problem with pypesto.petab.PetabImporter, and sample it with tmmcm.pypesto_sampler(). "
    "See docs/petab.md."
)


def unsupported(cause: str) -> ValueError:
    return ValueError(
        f"pyPESTO's RoadRunner importer cannot simulate this problem correctly. {cause}\n"
        + _USE_AMICI
    )


def require_supported(problem: petab.Problem) -> None:
    """Refuse what could be wrong at some parameters only, where no spot check would see it."""
    measurements, model = problem.measurement_df, problem.model.sbml_model

    def filled(column: str) -> set[str]:
        return set(measurements.get(column, measurements.time[:0]).dropna()) - {""}

    if filled(petab.PREEQUILIBRATION_CONDITION_ID):
        raise unsupported(
            "It has pre-equilibration, for which the importer takes any steady state that Newton's "
            "method finds, whether or not the model reaches it."
        )
    if not np.isfinite(measurements.time).all():
        raise unsupported("It has measurements at steady state (time inf).")
    if (measurements.time < 0).any():
        raise ValueError("A measurement's time is negative, but simulations start at 0.")
    if kinds := filled("measurementType") - {"relative"}:
        raise unsupported(f"It has {', '.join(sorted(kinds))} measurements.")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("Its model has algebraic rules.")
    if any(reaction.getFast() for reaction in model.getListOfReactions()):
        raise unsupported("Its model has reactions that are marked fast.")
