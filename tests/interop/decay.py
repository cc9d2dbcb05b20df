"""A PEtab problem with a Gaussian posterior.

A(t) = amount * dose * exp(-(rate + loss) * t) is measured with noise on the log scale, so the log
of the data is linear in log10(amount) and in rate. `loss` is fixed, and `dose` is the condition's.
"""

import numpy as np
from scipy import stats

LOSS, NOISE, DOSES = 0.05, 0.1, {"low": 1.0, "high": 3.0}
PRIOR_MEAN, PRIOR_SD = np.array([0.2, 0.4]), np.array([0.1, 0.05])
# The conditions are not in alphabetical order, and one measurement has a replicate.
DATA = [
    ("low", 0.0, 2.1),
    ("low", 1.0, 1.3),
    ("low", 1.0, 1.45),
    ("low", 3.0, 0.62),
    ("high", 0.5, 5.3),
    ("high", 2.0, 2.6),
]

MODEL = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">
<model id="decay">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies>
  <species id="A" compartment="cell" initialConcentration="1" hasOnlySubstanceUnits="false"
    boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters>
  <parameter id="amount" value="1" constant="true"/>
  <parameter id="dose" value="1" constant="true"/>
  <parameter id="rate" value="1" constant="true"/>
  <parameter id="loss" value="1" constant="true"/>
</listOfParameters>
<listOfInitialAssignments>
  <initialAssignment symbol="A"><math xmlns="http://www.w3.org/1998/Math/MathML">
    <apply><times/><ci>amount</ci><ci>dose</ci></apply>
  </math></initialAssignment>
</listOfInitialAssignments>
<listOfReactions>
  <reaction id="decays" reversible="false" fast="false">
    <listOfReactants>
      <speciesReference species="A" stoichiometry="1" constant="true"/>
    </listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><times/><ci>cell</ci><ci>A</ci>
        <apply><plus/><ci>rate</ci><ci>loss</ci></apply>
      </apply>
    </math></kineticLaw>
  </reaction>
</listOfReactions>
</model>
</sbml>
"""

INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  measurement_files: [measurements.tsv]
  observable_files: [observables.tsv]
"""


def table(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def observables(formula="A", noise=NOISE, scale="log", distribution="normal"):
    header = "observableId observableFormula noiseFormula observableTransformation"
    row = ["seen", formula, noise, scale, distribution]
    return table([*header.split(), "noiseDistribution"], row)


def measurements(data=DATA, **columns):
    header = ["observableId", "simulationConditionId", "time", "measurement", *columns]
    rows = zip(data, *columns.values(), strict=True)
    return table(header, *(["seen", *row, *more] for row, *more in rows))


def parameters(amount_prior=("parameterScaleNormal", "0.2;0.1"), loss_scale="log10"):
    header = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
    return table(
        [*header.split(), "objectivePriorType", "objectivePriorParameters"],
        ["amount", "log10", 0.1, 100, 2, 1, *amount_prior],
        ["loss", loss_scale, 0.001, 1, LOSS, 0, "", ""],
        ["rate", "lin", 0, 1, 0.3, 1, "normal", "0.4;0.05"],
    )


def write(folder, **changes):
    """Returns the YAML file. A keyword replaces the text or bytes of the file with that stem."""
    files = {
        "decay.yaml": INDEX,
        "model.xml": MODEL,
        "conditions.tsv": table(["conditionId", "dose"], *DOSES.items()),
        "measurements.tsv": measurements(),
        "observables.tsv": observables(),
        "parameters.tsv": parameters(),
    }
    for name, text in files.items():
        content = changes.pop(name.split(".")[0], text)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert not changes
    return folder / "decay.yaml"


TIMES, MEASURED = np.array([row[1:] for row in DATA]).T
DOSE = np.array([DOSES[row[0]] for row in DATA])


def solution(amount, rate):
    return amount * DOSE * np.exp(-(rate + LOSS) * TIMES)


def log_likelihood(amount, rate):
    return stats.lognorm(NOISE, scale=solution(amount, rate)).logpdf(MEASURED).sum()


def exact():
    """The posterior mean and sd of (log10(amount), rate), and the log evidence. The bounds are
    eight prior sd away or more."""
    design = np.column_stack([np.full(len(DATA), np.log(10)), -TIMES])
    response = np.log(MEASURED / DOSE) + LOSS * TIMES
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.diag(PRIOR_SD**-2))
    mean = covariance @ (design.T @ response / NOISE**2 + PRIOR_MEAN / PRIOR_SD**2)
    spread = design * PRIOR_SD**2 @ design.T + NOISE**2 * np.eye(len(DATA))
    log_evidence = stats.multivariate_normal(design @ PRIOR_MEAN, spread).logpdf(response)
    return mean, np.sqrt(np.diag(covariance)), log_evidence - np.log(MEASURED).sum()
