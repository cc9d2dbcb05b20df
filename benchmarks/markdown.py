"""Rows of figures as Markdown tables."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]
MEDIANS = "Medians over seeds, with the worst in brackets."


def grouped(rows: Iterable[Row], *fields: str) -> dict[tuple, list[Row]]:
    """Rows that agree on `fields`, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[field] for field in fields)].append(row)
    return dict(groups)


def cell(value: Any) -> str:
    """Three significant digits for a float, and a dash for what is unknown."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def median(rows: Sequence[Row], field: str) -> float | None:
    """Over the rows that have the field."""
    values = [row[field] for row in rows if field in row]
    return float(np.median(values)) if values else None


def median_and_worst(rows: Sequence[Row], field: str, worst: Callable = min) -> str | None:
    values = [row[field] for row in rows if field in row]
    if not values:
        return None
    middle = cell(median(rows, field))
    return middle if len(values) == 1 else f"{middle} ({cell(float(worst(values)))})"


def table(records: Sequence[Row]) -> str:
    """A Markdown table whose columns are the keys of the records."""
    if not records:
        return "No rows yet."
    header = list(dict.fromkeys(name for record in records for name in record))
    body = [[cell(record.get(name)) for name in header] for record in records]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])
