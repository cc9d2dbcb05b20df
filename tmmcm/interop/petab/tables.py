"""Read one PEtab table, however an editor or a spreadsheet saved it."""

import codecs
import csv
import difflib
import io
from itertools import zip_longest
from pathlib import Path

import pandas as pd

# The first column of each kind is the one by which its header is found.
_REQUIRED = {
    "condition": "conditionId",
    "measurement": "observableId simulationConditionId measurement time",
    "observable": "observableId observableFormula noiseFormula",
    "parameter": "parameterId parameterScale lowerBound upperBound estimate",
}
_OPTIONAL = {
    "condition": "conditionName",
    "measurement": "preequilibrationConditionId observableParameters noiseParameters",
    "observable": "observableTransformation noiseDistribution",
    "parameter": "nominalValue objectivePriorType objectivePriorParameters",
}
_NUMBERS = ("measurement", "time", "lowerBound", "upperBound", "nominalValue", "estimate")
_OTHER_VERSIONS = {
    "priorType": "objectivePriorType",
    "priorDistribution": "objectivePriorType",
    "priorParameters": "objectivePriorParameters",
}
_MISSING = ("", "NA", "nan", "NaN")
_SEPARATORS = "\t,;"
_TYPO_LIKENESS = 0.9  # About one wrong letter in ten.
# What comes along when text is copied from a page or a paper.
_LOOKALIKES = str.maketrans(
    "\N{NO-BREAK SPACE}\N{MINUS SIGN}", " -", "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
)

Row = tuple[int, list[str]]  # A line number and its cells.


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Identifiers, formulas and numbers are ASCII, so a legacy code page can garble only labels.
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace").translate(_LOOKALIKES)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _rows_from_header(path: Path, key: str) -> list[Row]:
    """The header, which is the first row that names `key`, and the filled rows below it."""
    text = read_text(path)
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True)
        rows: list[Row] = []
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                if any(cells) and (rows or _letters(key) in map(_letters, cells)):
                    rows.append((reader.line_num, cells))
        except csv.Error as error:
            if rows:
                raise ValueError(f"{path}, line {reader.line_num}: check the quotes.") from error
        if rows:
            return rows
    raise ValueError(f"{path} has no column {key}. Save it as tab-separated UTF-8, with a header.")


def _column_name(path: Path, name: str, kind: str) -> str:
    """PEtab ignores a column that it does not know, so a misspelt one would change the answer."""
    known = {_letters(column): column for column in f"{_REQUIRED[kind]} {_OPTIONAL[kind]}".split()}
    if _letters(name) in known:
        return known[_letters(name)]
    close = difflib.get_close_matches(_letters(name), known, n=1, cutoff=_TYPO_LIKENESS)
    meant = known[close[0]] if close else _OTHER_VERSIONS.get(name)
    if meant and kind != "condition":  # There, any other column is named for a part of the model.
        raise ValueError(f"{path}: the column {name!r} would be ignored. Rename it to {meant}.")
    return name


def _value(where: str, kind: str, column: str, cell: str) -> float | str:
    if cell in _MISSING:
        if column in _REQUIRED[kind].split() and not column.endswith("Bound"):
            raise ValueError(f"{where}: {column} has no value. Fill it in, or delete the row.")
        return float("nan")
    if column == "estimate" and cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    try:
        return float(cell)
    except ValueError:
        is_setting = kind == "condition" and column not in ("conditionId", "conditionName")
        if column in _NUMBERS or (is_setting and not cell.isidentifier()):
            raise ValueError(
                f"{where}: {column} is {cell!r}. Write a plain number, such as 1234.5."
            ) from None
        return cell


def read_table(path: Path, kind: str) -> pd.DataFrame:
    """`kind` is a key of `_REQUIRED`. Cells are numbers, text, or NaN where empty."""
    required = _REQUIRED[kind].split()
    (_, header), *rows = _rows_from_header(path, required[0])
    names = [_column_name(path, name, kind) for name in header]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"{path} has two columns named {repeated[0]}. Keep one.")
    if missing := [name for name in required if name not in names]:
        raise ValueError(f"{path} has no column {missing[0]}. Add it to the header.")
    if not rows:
        raise ValueError(f"{path} has no rows below its header.")
    width = max(index for index, name in enumerate(names) if name) + 1
    records = []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cells[width:]):
            raise ValueError(f"{where} has more cells than the header. Remove the stray separator.")
        if cells != header:  # Tables that were joined end to end repeat it.
            pairs = zip_longest(names, cells, fillvalue="")
            records.append({name: _value(where, kind, name, cell) for name, cell in pairs if name})
    return pd.DataFrame(records, columns=list(filter(None, names)))
