"""The density of a PEtab problem against closed forms, and the problems that must be refused."""

import numpy as np
import pytest
from scipy import integrate, stats

from tests.interop import decay
from tests.interop.decay import MEASURED, NOISE, TIMES, measurements, observables, table
from tmmcm.interop.petab.posterior import load
from tmmcm.interop.petab.priors import read_prior
from tmmcm.interop.petab.tables import read_table

AMOUNT, RATE = 1.7, 0.45
POINT, SOLUTION = np.array([np.log10(AMOUNT), RATE]), decay.solution(AMOUNT, RATE)
FACTORS = np.arange(1.0, 7.0)
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def log_normal(median):
    return stats.lognorm(NOISE, scale=median).logpdf(MEASURED)


def model_with(old, new):
    assert old in decay.MODEL
    return decay.MODEL.replace(old, new)


def test_density_has_every_constant(tmp_path):
    posterior, start = load(decay.write(tmp_path))
    log_prior = stats.norm(decay.PRIOR_MEAN, decay.PRIOR_SD).logpdf(POINT).sum()
    expected = decay.log_likelihood(AMOUNT, RATE) + log_prior
    assert posterior.log_density(POINT) == pytest.approx(expected, abs=1e-4)
    assert posterior.names == ("log10(amount)", "rate")
    np.testing.assert_allclose(posterior.bounds, [[-1, 0], [2, 1]], atol=1e-12)
    np.testing.assert_allclose(start, [np.log10(2), 0.3])


SOLVABLE = {
    "noise that follows the observable": (
        {"observables": observables(noise="0.05 + 0.1 * seen", scale="lin")},
        stats.norm(SOLUTION, 0.05 + 0.1 * SOLUTION).logpdf(MEASURED),
    ),
    "Laplace noise on a log scale": (
        {"observables": observables(scale="log10", distribution="laplace")},
        stats.loglaplace(1 / (NOISE * np.log(10)), scale=SOLUTION).logpdf(MEASURED),
    ),
    "functions in a formula": (
        {"observables": observables("piecewise(log(1 + A), time > 0.7 && time < 2.5, A^(1/2))")},
        log_normal(np.where((TIMES > 0.7) & (TIMES < 2.5), np.log1p(SOLUTION), SOLUTION**0.5)),
    ),
    "overrides for each measurement": (
        {
            "observables": observables(
                "observableParameter1_seen * A", "noiseParameter1_seen*noiseParameter2_seen", "lin"
            ),
            "measurements": measurements(
                observableParameters=FACTORS, noiseParameters=[f"loss;{x}" for x in FACTORS]
            ),
        },
        stats.norm(FACTORS * SOLUTION, decay.LOSS * FACTORS).logpdf(MEASURED),
    ),
    "a concentration in the condition table": (
        {"conditions": table(["conditionId", "A"], ["low", "amount"], ["high", 3 * AMOUNT])},
        log_normal(SOLUTION),
    ),
    "a compartment in the condition table": (
        {"conditions": table(["conditionId", "dose", "cell"], ["low", 1, 5], ["high", 3, 0.5])},
        log_normal(SOLUTION),
    ),
    "a parameter that is assigned from an estimated one": (
        {
            "model": model_with("<ci>rate</ci>", "<ci>derived</ci>")
            .replace(
                "<listOfParameters>", '<listOfParameters><parameter id="derived" constant="true"/>'
            )
            .replace(
                "<listOfInitialAssignments>",
                '<listOfInitialAssignments><initialAssignment symbol="derived">'
                f"{MATH.format('<ci>rate</ci>')}</initialAssignment>",
            )
        },
        log_normal(SOLUTION),
    ),
    "a model in UTF-16": (
        {"model": model_with("UTF-8", "UTF-16").encode("utf-16")},
        log_normal(SOLUTION),
    ),
    "measurements at time 0 only": (
        {"measurements": measurements(decay.DATA[:1])},
        log_normal(SOLUTION)[:1],
    ),
}


@pytest.mark.parametrize("case", SOLVABLE)
def test_likelihood_is_right_where_the_importer_alone_is_not(case, tmp_path):
    changes, expected = SOLVABLE[case]
    posterior, _ = load(decay.write(tmp_path, **changes))
    found = posterior.log_likelihood(posterior.parameters(POINT))
    assert found == pytest.approx(expected.sum(), rel=1e-6, abs=1e-4)


PULSE = (
    "<piecewise><piece><cn>50</cn><apply><lt/><cn>1.6</cn>"
    '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    "<cn>1.61</cn></apply></piece><otherwise><cn>0</cn></otherwise></piecewise>"
)
UNSOLVABLE = {
    "pre-equilibration": {"measurements": measurements(preequilibrationConditionId=["low"] * 6)},
    "steady state": {"measurements": measurements([*decay.DATA, ("low", "inf", 0.1)])},
    "censored": {"measurements": measurements(measurementType=["censored"] + [""] * 5)},
    "marked fast": {"model": model_with('fast="false"', 'fast="true"')},
    "version 2": {"decay": decay.INDEX.replace("version: 1", "version: 2.0.0")},
    # The solver steps over this short pulse.
    "fresh simulation": {"model": model_with("<ci>loss</ci>", f"<ci>loss</ci>{PULSE}")},
}


@pytest.mark.parametrize("cause", UNSOLVABLE)
def test_refusal_names_the_cause_and_what_to_install(cause, tmp_path):
    with pytest.raises(ValueError, match=rf"(?s){cause}.*pip install 'pypesto\[amici\]'"):
        load(decay.write(tmp_path, **UNSOLVABLE[cause]))


INVALID = {
    "line 2: measurement is '2,1'": {"measurements": measurements().replace("2.1", "2,1")},
    "line 2: time has no value": {"measurements": measurements([("low", "", 1)])},
    "line 2: dose is '1,5'": {"conditions": table(["conditionId", "dose"], ["low", "1,5"])},
    "model.xml is not a valid SBML model": {"model": decay.MODEL[:-20]},
    "line 2 has more cells": {"measurements": measurements().replace("2.1", "2\t1")},
    "Rename it to noiseDistribution": {"observables": observables().replace("Distri", "Distr")},
    "medium": {"measurements": measurements([("medium", 1, 1)])},
    "lists no sbml_files": {"decay": decay.INDEX.replace("sbml_files", "sbml")},
    "Cannot read .*other.tsv": {"decay": decay.INDEX.replace("conditions.tsv", "other.tsv")},
    "amount has no mass": {"parameters": decay.parameters(("uniform", "200;300"))},
    "loss is not estimated": {"parameters": decay.parameters().replace("0.05\t0", "\t0")},
    "not finite at any": {"observables": observables("-A")},
}


@pytest.mark.parametrize("message", INVALID)
def test_invalid_files_are_named(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(decay.write(tmp_path, **INVALID[message]))


SAVED = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "a mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "a title in a code page": lambda text: f"Données (µM)\n\n{text}\t\t\n".encode("cp1252"),
    "padding and capitals": lambda text: text.replace("\t", " \t").replace("time", "Time").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_read_the_same_however_they_were_saved(form, tmp_path):
    (path := tmp_path / "table.tsv").write_bytes(SAVED[form](measurements()))
    rows = read_table(path, "measurement")[["simulationConditionId", "time", "measurement"]]
    assert list(rows.itertuples(index=False, name=None)) == decay.DATA


@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
@pytest.mark.parametrize(
    ("kind", "numbers", "law"),
    [
        ("uniform", "1;30", stats.uniform(1, 29)),
        ("normal", "2;1.5", stats.norm(2, 1.5)),
        ("laplace", "2;1.5", stats.laplace(2, 1.5)),
        ("logNormal", "0;0.5", stats.lognorm(0.5)),
        ("logLaplace", "0;0.5", stats.loglaplace(2)),
    ],
)
def test_a_prior_means_the_same_on_every_scale(kind, numbers, law, scale):
    row = {"parameterScale": scale, "lowerBound": 0.5, "upperBound": 8.0}
    prior = read_prior("k", row | {"objectivePriorType": kind, "objectivePriorParameters": numbers})
    three = {"lin": 3, "log": np.log(3), "log10": np.log10(3)}[scale]
    expected = (law.cdf(3) - law.cdf(0.5)) / (law.cdf(8) - law.cdf(0.5))
    grid = np.linspace(prior.lower, three, 201)
    below = integrate.simpson(np.exp([prior.log_density(x) for x in grid]), x=grid)
    assert below == pytest.approx(expected, abs=1e-3)
    assert prior.quantile(expected) == pytest.approx(three)
