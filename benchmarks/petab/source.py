"""C source for the log likelihood of a PEtab (version 1) problem with normal noise."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy
from sympy import Expr, Symbol

from benchmarks.petab import sbml
from benchmarks.petab.sbml import Definitions, parse, resolve

STEADY_STATE_TIME = 1e7
FIRST_STEP = 1e-4
MAX_STEPS = 3000  # For each condition; a solve that needs more has failed.

_TEMPLATE = """#define N {num_states}
{solver}
static void rhs(const double *y, const double *p, double *out) {rhs}
static void jacobian(const double *y, const double *p, double *out) {jacobian}
static double one(const double *x) {{
double y[N], p[{num_constants}], simulated, step, sd, z, total = 0; int steps_left;
{body}
return isfinite(total) ? total : -INFINITY;
}}
void many(const double *x, long count, long dimension, double *out) {{
for (long i = 0; i < count; i++) out[i] = one(x + i * dimension);
}}"""


def _assign(targets: Iterable[object], expressions: Iterable[Expr], names: Definitions) -> str:
    """A C block that assigns each expression to its target."""
    renamed = [sympy.sympify(expression).xreplace(names) for expression in expressions]
    shared, reduced = sympy.cse(renamed, sympy.numbered_symbols("shared"))
    lines = [f"double {name} = {sympy.ccode(value)};" for name, value in shared]
    lines += [f"{t} = {sympy.ccode(value)};" for t, value in zip(targets, reduced, strict=True)]
    return "{" + "\n".join(lines) + "}"


def _measurement(row: Any, observable: Any, rules: Definitions, names: Definitions) -> list[str]:
    """C statements that solve up to one measurement and add its log likelihood."""
    placeholders = dict(rules)
    for kind in ("observable", "noise"):
        if pd.notna(given := row.get(f"{kind}Parameters", np.nan)):
            for number, value in enumerate(str(given).split(";"), 1):
                placeholders[Symbol(f"{kind}Parameter{number}_{row.observableId}")] = parse(value)
    value = resolve(parse(observable.observableFormula), placeholders)
    placeholders[Symbol(row.observableId)] = value
    noise = resolve(parse(observable.noiseFormula), placeholders)
    scale, measured = observable.get("observableTransformation"), float(row.measurement)
    scale, size = scale if scale in ("log", "log10") else "", abs(measured) or 1
    log_jacobian = np.log({"": 1, "log": size, "log10": size * np.log(10)}[scale])
    end = min(row.time, STEADY_STATE_TIME)
    return [
        f"if (!advance(y, p, {end}, &step, &steps_left)) return -INFINITY;",
        _assign(["simulated", "sd"], [value, noise], names),
        f"z = ({scale}(simulated) - {scale}({measured})) / sd;",
        f"total -= z * z / 2 + log(sd) + {np.log(2 * np.pi) / 2 + log_jacobian};",
    ]


def generate(
    model: sbml.Model,
    conditions: pd.DataFrame,
    observables: pd.DataFrame,
    measurements: pd.DataFrame,
    parameters: Definitions,
) -> str:
    """`parameters` gives each parameter of the table as a number or in terms of `x[i]`."""
    rates, rules, initial = model
    if measurements.get("preequilibrationConditionId", pd.Series()).notna().any():
        raise ValueError("The problem needs pre-equilibration, which is not supported.")
    conditions = conditions.set_index("conditionId")
    observables = observables.set_index("observableId")
    initial |= parameters | {sbml.TIME: sympy.Integer(0)}
    constants = [name for name in initial if name not in rates]
    names = {state: Symbol(f"y[{index}]") for index, state in enumerate(rates)}
    names |= {constant: Symbol(f"p[{index}]") for index, constant in enumerate(constants)}
    slopes = [rate.diff(state) for rate in rates.values() for state in rates]
    jacobian = {f"out[{index}]": slope for index, slope in enumerate(slopes) if slope != 0}
    body = []
    for condition, rows in measurements.groupby("simulationConditionId"):
        overrides = conditions.loc[condition].drop("conditionName", errors="ignore").dropna()
        values = initial | rules | {Symbol(name): parse(text) for name, text in overrides.items()}
        body.append(_assign(names.values(), [resolve(name, values) for name in names], {}))
        body.append(f"step = {FIRST_STEP}; steps_left = {MAX_STEPS};")
        for _, row in rows.sort_values("time").iterrows():
            body += _measurement(row, observables.loc[row.observableId], rules, names)
    return _TEMPLATE.format(
        num_states=len(rates),
        num_constants=len(constants),
        solver=Path(__file__).with_name("rodas.c").read_text(),
        rhs=_assign([f"out[{index}]" for index in range(len(rates))], rates.values(), names),
        jacobian=_assign(jacobian, jacobian.values(), names),
        body="\n".join(body),
    )
