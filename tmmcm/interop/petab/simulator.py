"""Simulate through pyPESTO's RoadRunner importer, asking of it only what it gets right.

Given a problem as it stands, the importer (0.7.0) raises nothing and yet
- pairs the conditions' data, in order of appearance, with their parameters, in sorted order;
- gives the model the logarithm of a fixed parameter whose scale is not linear;
- evaluates a noise formula at the last time only;
- normalises Laplace noise on a log scale by the simulation and not by the measurement;
- reads `log` in a formula as the logarithm to base 10;
- sets the amount of a species where the condition table gives its concentration;
- keeps the first value of a parameter that the model assigns from an estimated one.
So it gets an equivalent problem with none of these: sorted conditions, linear parameters, and each
measurement's value and noise scale as two plain observables. The likelihood is taken from those.
"""

from typing import Any, NamedTuple

import libsbml
import numpy as np
import pandas as pd
import petab.v1 as petab
import sympy
from numpy.typing import NDArray
from petab.v1.models.sbml_model import SbmlModel
from pypesto.C import ROADRUNNER_SIMULATION
from pypesto.petab import PetabImporter
from sympy.printing.str import StrPrinter

from tmmcm.interop.petab.limits import unsupported
from tmmcm.types import HostArray

# The importer's 1e-6 leaves errors of 0.4 in the log likelihood of a stiff published problem.
_RELATIVE_TOLERANCE = 1e-8
_INSTANT = 1e-9  # The importer needs a time after 0 in every condition.
_PREFIX = "tmmcm_"


class _FormulaPrinter(StrPrinter):
    """The importer parses a formula both as PEtab and as SBML. These forms suit both."""

    def _print_log(self, expression: sympy.Expr) -> str:
        return f"ln({self._print(expression.args[0])})"

    def _print_Pow(self, expression: sympy.Expr, rational: bool = False) -> str:
        return f"pow({self.stringify(expression.args, ', ')})"

    def _print_Exp1(self, expression: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Piecewise(self, expression: sympy.Expr) -> str:
        parts = [part for branch in expression.args for part in branch if part is not sympy.true]
        return f"piecewise({self.stringify(parts, ', ')})"

    def _print_And(self, expression: sympy.Expr) -> str:
        return f"(({self.stringify(expression.args, ') && (')}))"

    def _print_Or(self, expression: sympy.Expr) -> str:
        return f"(({self.stringify(expression.args, ') || (')}))"

    def _print_Not(self, expression: sympy.Expr) -> str:
        return f"(!({self._print(expression.args[0])}))"

    def _print_Relational(self, expression: sympy.Expr) -> str:
        return f"({self.stringify(expression.args, f' {expression.rel_op} ')})"

    def _print_Function(self, expression: sympy.Expr) -> str:
        return f"{expression.func.__name__.lower()}({self.stringify(expression.args, ', ')})"

    _print_Min = _print_Max = _print_Function


def assign_initially(model: libsbml.Model, name: str, formula: str) -> None:
    """This has the condition table's meaning for species, compartments and parameters alike."""
    model.removeInitialAssignment(name)
    assignment = model.createInitialAssignment()
    assignment.setSymbol(name)
    assignment.setMath(libsbml.parseL3Formula(formula))


def _make_derived_constants_states(model: libsbml.Model) -> None:
    """Between calls, only the initial assignments of states are evaluated again."""
    for assignment in model.getListOfInitialAssignments():
        name = assignment.getSymbol()
        constant = model.getParameter(name) or model.getCompartment(name)
        if constant and not model.getRule(name):
            constant.setConstant(False)
            rule = model.createRateRule()
            rule.setVariable(name)
            rule.setMath(libsbml.parseL3Formula("0"))


def _model_and_conditions(problem: petab.Problem) -> tuple[SbmlModel, pd.DataFrame]:
    """The initial values that conditions set become parameters of the model."""
    document = problem.model.sbml_document.clone()
    model, conditions = document.getModel(), problem.condition_df
    conditions = conditions.drop(columns=petab.CONDITION_NAME, errors="ignore")
    for name in [*problem.parameter_df.index, *conditions.columns]:
        if name in conditions and conditions[name].isna().any():
            continue  # Some conditions keep the model's own value.
        if name in conditions and problem.model.is_state_variable(name):
            parameter = model.createParameter()
            parameter.setId(_PREFIX + name)
            parameter.setConstant(True)
            parameter.setValue(1)
            assign_initially(model, name, _PREFIX + name)
            conditions = conditions.rename(columns={name: _PREFIX + name})
        elif model.removeInitialAssignment(name):  # The tables outrank the model.
            model.getParameter(name).setValue(1)
    _make_derived_constants_states(model)
    return SbmlModel(sbml_document=document, sbml_model=model, model_id="model"), conditions


def _plain_problem(
    problem: petab.Problem, formulas: pd.DataFrame, names: dict[sympy.Expr, str]
) -> petab.Problem:
    requests = [
        (condition, time, names[formula])
        for condition, rows in formulas.groupby("condition", sort=True)
        for row in rows.itertuples()
        for formula in (row.value, row.scale)
        for time in (0.0, row.time, rows.time.max() or _INSTANT)
    ]
    columns = [petab.SIMULATION_CONDITION_ID, petab.TIME, petab.OBSERVABLE_ID]
    texts = {name: _FormulaPrinter().doprint(formula) for formula, name in names.items()}
    observables = pd.DataFrame({petab.OBSERVABLE_FORMULA: texts}).rename_axis(petab.OBSERVABLE_ID)
    model, conditions = _model_and_conditions(problem)
    return petab.Problem(
        model=model,
        condition_df=conditions,
        measurement_df=pd.DataFrame(dict.fromkeys(requests).keys(), columns=columns).assign(
            measurement=0.0
        ),
        observable_df=observables.assign(noiseFormula=1.0),
        parameter_df=problem.parameter_df.assign(parameterScale=petab.LIN, estimate=1),
    )


class Simulator(NamedTuple):
    objective: Any
    places: NDArray[np.intp]  # Of each prediction among the importer's outputs, laid end to end.

    def predict(self, parameters: HostArray) -> HostArray:
        """The value and the noise scale of each measurement, as two rows. `parameters` are all
        those of the table, on the linear scale."""
        with np.errstate(all="ignore"):
            outputs = self.objective(parameters, return_dict=True)[ROADRUNNER_SIMULATION]
        return np.concatenate([np.asarray(table).ravel() for table in outputs.values()])[
            self.places
        ]


def make_simulator(problem: petab.Problem, formulas: pd.DataFrame) -> Simulator:
    distinct = dict.fromkeys([*formulas.value, *formulas.scale])
    names = {formula: f"{_PREFIX}{number}" for number, formula in enumerate(distinct)}
    try:
        # Without a folder's name, the importer makes one for AMICI.
        importer = PetabImporter(
            _plain_problem(problem, formulas, names), output_folder="unused", validate_petab=False
        )
        objective = importer.create_objective_creator("roadrunner").create_objective()
    except Exception as error:  # Whatever RoadRunner or the importer does not implement.
        raise unsupported(f"Importing it failed with {type(error).__name__}: {error}") from error
    objective.solver_options.relative_tolerance = _RELATIVE_TOLERANCE
    cells = [
        (data.condition_id, time, column)
        for data in objective.edatas
        for time in data.timepoints
        for column in (petab.TIME, *data.observable_ids)
    ]
    place = {cell: index for index, cell in enumerate(cells)}
    places = [
        [place[row.condition, row.time, names[formula]] for formula in (row.value, row.scale)]
        for row in formulas.itertuples()
    ]
    return Simulator(objective, np.array(places).T)
