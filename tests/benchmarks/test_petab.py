import shutil

import numpy as np
import pytest
from scipy import stats

from benchmarks import petab, targets
from benchmarks.__main__ import main
from benchmarks.store import Store

pytest.importorskip("libsbml")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

FILES = {
    "problem.yaml": """
format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [model.xml], condition_files: [conditions.tsv],
   observable_files: [observables.tsv], measurement_files: [measurements.tsv]}
""",
    "model.xml": """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="1"/></listOfSpecies>
<listOfParameters><parameter id="k" value="1"/></listOfParameters>
<listOfReactions><reaction id="decay">
<listOfReactants><speciesReference species="A"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><ci>cell</ci><ci>k</ci><ci>A</ci></apply></math></kineticLaw>
</reaction></listOfReactions></model></sbml>""",
    "conditions.tsv": "conditionId A\nlow 1\nhigh 3",
    "observables.tsv": "observableId observableFormula noiseFormula\nseen 2*A noiseParameter1_seen",
    "measurements.tsv": """observableId simulationConditionId time measurement noiseParameters
seen low 2 0.7 sigma
seen low 1 1.1 sigma
seen high 1 3.5 0.5""",
    "parameters.tsv": """parameterId parameterScale lowerBound upperBound nominalValue estimate
k log10 0.01 10 0.1 1
sigma lin 0.1 1 1 1""",
}


def write_checkout(root):
    folder = root / "Benchmark-Models" / petab.FOLDERS["crauste"]
    folder.mkdir(parents=True)
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(" ", "\t") if name.endswith(".tsv") else text)


def test_a_checkout_gives_a_black_box_with_the_known_likelihood(tmp_path):
    write_checkout(tmp_path)
    target = targets.load("crauste", petab=tmp_path)
    np.testing.assert_allclose(target.bounds, [[-2, 0.1], [1, 1]])
    np.testing.assert_allclose(target.initial_position, [-1, 1], rtol=1e-6)
    assert target.initial_position[1] < 1
    assert (target.budget, target.reference) == (20_000, None)
    points = np.array([[-0.3, 0.2], [0.5, 0.7]])
    for (log_rate, sigma), value in zip(points, target.host_fn(points), strict=True):
        seen = 2 * np.array([1, 1, 3]) * np.exp(-(10**log_rate) * np.array([2, 1, 1]))
        expected = stats.norm.logpdf([0.7, 1.1, 3.5], seen, [sigma, sigma, 0.5]).sum()
        assert value == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="Boehm"):
        targets.load("boehm", petab=tmp_path)


@pytest.mark.slow
def test_the_command_and_the_compiled_model_give_one_posterior(tmp_path):
    write_checkout(tmp_path)
    words = "calibration petab-command --problems crauste --seeds 1 --evaluations 6000"
    assert main([*words.split(), "--petab", str(tmp_path), "--output", str(tmp_path)]) == 0
    compiled, command = (Store(tmp_path).rows(kind)[0] for kind in ("sample", "petab-command"))
    errors = np.multiply(compiled["sd"], np.sqrt(1 / compiled["ess"] + 1 / command["ess"]))
    assert np.all(np.abs(np.subtract(compiled["mean"], command["mean"])) < 4 * errors)
