"""An SBML model without events, as SymPy expressions."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import libsbml
import numpy as np
import sympy
from sympy import Expr, Symbol

Definitions = dict[Symbol, Expr]

TIME = Symbol("time")
_WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_FUNCTIONS = {
    "ln": sympy.log,
    "log": sympy.log,
    "log10": lambda x: sympy.log(x, 10),
    "exp": sympy.exp,
    "sqrt": sympy.sqrt,
    "pow": sympy.Pow,
    "times": sympy.Mul,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "pi": sympy.pi,
}


class Model(NamedTuple):
    rates: Definitions  # Each state's derivative; time is the last state.
    rules: Definitions
    initial: Definitions


def parse(formula: object) -> Expr:
    text = str(formula).replace("^", "**")
    # The prefix keeps SymPy from reading a name such as `lambda` or `E` as its own.
    names = {f"_{word}": _FUNCTIONS.get(word, Symbol(word)) for word in _WORD.findall(text)}
    return sympy.sympify(_WORD.sub(lambda word: f"_{word[0]}", text), names)


def resolve(expression: Expr, definitions: Definitions) -> Expr:
    while expression.free_symbols & definitions.keys():
        expression = expression.xreplace(definitions)
    return expression


def _math(element: Any) -> Expr:
    return parse(libsbml.formulaToL3String(element.getMath()))


def _volume(species: Any) -> Expr:
    only_amounts = species.getHasOnlySubstanceUnits()
    return sympy.Integer(1) if only_amounts else Symbol(species.getCompartment())


def _initial_values(model: Any) -> Definitions:
    values = {
        Symbol(compartment.getId()): sympy.Float(
            compartment.getSize() if compartment.isSetSize() else 1
        )
        for compartment in model.getListOfCompartments()
    }
    values |= {Symbol(p.getId()): sympy.Float(p.getValue()) for p in model.getListOfParameters()}
    for species in model.getListOfSpecies():
        if species.isSetInitialAmount():
            amount = sympy.sympify(species.getInitialAmount())
        else:
            amount = species.getInitialConcentration() * Symbol(species.getCompartment())
        values[Symbol(species.getId())] = amount / _volume(species)
    return values | {Symbol(a.getSymbol()): _math(a) for a in model.getListOfInitialAssignments()}


def _rates(model: Any) -> Definitions:
    rates = {Symbol(r.getVariable()): _math(r) for r in model.getListOfRules() if r.isRate()}
    for reaction in model.getListOfReactions():
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for entry in side:
                species = model.getSpecies(entry.getSpecies())
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                count = 1 if np.isnan(entry.getStoichiometry()) else entry.getStoichiometry()
                flux = sign * count * _math(reaction.getKineticLaw()) / _volume(species)
                state = Symbol(species.getId())
                rates[state] = rates.get(state, 0) + flux
    return rates


def read(path: Path) -> Model:
    document = libsbml.readSBML(str(path))
    for option in ("expandFunctionDefinitions", "promoteLocalParameters"):
        properties = libsbml.ConversionProperties()
        properties.addOption(option, True)
        document.convert(properties)
    model = document.getModel()
    if model.getNumEvents():
        raise ValueError(f"{path} has events, which are not supported.")
    rules = {Symbol(r.getVariable()): _math(r) for r in model.getListOfRules() if r.isAssignment()}
    rates = {state: resolve(sympy.sympify(rate), rules) for state, rate in _rates(model).items()}
    initial = {name: value for name, value in _initial_values(model).items() if name not in rules}
    return Model(rates | {TIME: sympy.Integer(1)}, rules, initial)
