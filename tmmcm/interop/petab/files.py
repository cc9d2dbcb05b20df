"""From a YAML file to a valid `petab.v1.Problem`."""

import logging
import re
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import libsbml
import pandas as pd
import petab.v1 as petab
import yaml
from petab.v1.models.sbml_model import SbmlModel

from tmmcm.interop.petab.limits import unsupported
from tmmcm.interop.petab.tables import read_table, read_text

_MOST_MESSAGES = 1000


def _listed_files(path: Path) -> dict[str, list[Path]]:
    try:
        index = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(index, dict) or "format_version" not in index:
        raise ValueError(f"{path} has no format_version, so it is not a PEtab problem's YAML file.")
    if str(index["format_version"]).split(".")[0] != "1":
        raise unsupported(f"{path} is in PEtab version {index['format_version']}, not 1.")
    if index.get("extensions"):
        raise unsupported(f"{path} uses PEtab extensions.")
    problems = index.get("problems")
    if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
        raise ValueError(f"{path} must have exactly one entry under `problems`.")

    def listed(entry: dict[str, Any], key: str) -> list[Path]:
        if not (names := entry.get(key)):
            raise ValueError(f"{path} lists no {key}.")
        names = names if isinstance(names, list) else [names]
        return [path.parent / str(name).replace("\\", "/") for name in names]

    kinds = ("sbml", "condition", "measurement", "observable")
    files = {kind: listed(problems[0], f"{kind}_files") for kind in kinds}
    if len(files["sbml"]) > 1:
        raise ValueError(f"{path} lists several sbml_files. Merge them into one model.")
    return files | {"parameter": listed(index, "parameter_file")}


def _read_model(path: Path) -> SbmlModel:
    # The text is decoded, so the encoding that it declares no longer holds.
    document = libsbml.readSBMLFromString(re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path)))
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    messages = [
        error.getMessage().strip() for error in errors if error.isError() or error.isFatal()
    ]
    if messages or document.getModel() is None:
        raise ValueError("\n".join([f"{path} is not a valid SBML model.", *messages]))
    return SbmlModel(sbml_document=document, sbml_model=document.getModel(), model_id="model")


def _spell_out_noise(observables: pd.DataFrame) -> pd.DataFrame:
    """A noise formula may name its own observable, which the linter takes for a parameter."""

    def spelt_out(name: str, formula: Any, noise: Any) -> Any:
        if not isinstance(noise, str):
            return noise
        return re.sub(rf"\b{re.escape(str(name))}\b", lambda _: f"({formula})", noise)

    columns = observables.index, observables["observableFormula"], observables["noiseFormula"]
    return observables.assign(noiseFormula=list(map(spelt_out, *columns)))


def _faults(problem: petab.Problem) -> list[str]:
    """What PEtab's linter, which only logs its findings, has against `problem`."""
    logger, handler = logging.getLogger("petab"), BufferingHandler(_MOST_MESSAGES)
    logger.addHandler(handler)
    try:
        failed = petab.lint_problem(problem)
    finally:
        logger.removeHandler(handler)
    messages = [record.getMessage() for record in handler.buffer if record.levelno >= logging.ERROR]
    return messages if failed else []


def read_problem(path: Path) -> petab.Problem:
    """Visualization tables are left out: they have no bearing on the posterior."""
    files = _listed_files(path)
    (model_file,) = files.pop("sbml")
    model = _read_model(model_file)
    tables = {
        kind: pd.concat([read_table(file, kind) for file in paths], ignore_index=True)
        for kind, paths in files.items()
    }
    try:
        problem = petab.Problem(
            model=model,
            condition_df=petab.get_condition_df(tables["condition"]),
            measurement_df=tables["measurement"],
            observable_df=_spell_out_noise(petab.get_observable_df(tables["observable"])),
            parameter_df=petab.get_parameter_df(tables["parameter"]),
        )
        faults = _faults(problem)
    except Exception as error:  # The linter meets many faults with an exception of any type.
        faults = [f"{type(error).__name__}: {error}"]
    if faults:
        listing = "\n".join(fault for fault in faults if fault != "Not OK")
        raise ValueError(f"{path} is not a valid PEtab problem:\n{listing}")
    return problem
