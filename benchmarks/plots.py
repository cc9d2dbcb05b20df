"""The benchmarks' plots."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.markdown import Row

_MARKERS = "osD^vP<X>*hp"
_LEGEND_COLUMNS = 8
_PANEL_COLUMNS = 4


def dot_plot(records: Sequence[Row], measures: Sequence[str], note: str, path: Path) -> None:
    """One panel per measure. A record has a `problem`, a `sampler`, `filled` and the measures."""
    if not records:
        return
    problems = list(dict.fromkeys(record["problem"] for record in records))
    samplers = list(dict.fromkeys(record["sampler"] for record in records))
    size = (2 + 3.6 * len(measures), 1.8 + 0.55 * len(problems))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for panel, measure in zip(panels, measures, strict=True):
        for record in records:
            if not record.get(measure):
                continue
            index = samplers.index(record["sampler"])
            height = problems.index(record["problem"]) + 0.7 * ((index + 0.5) / len(samplers) - 0.5)
            fill = "full" if record["filled"] else "none"
            panel.plot(
                record[measure],
                height,
                _MARKERS[index % len(_MARKERS)],
                color=f"C{index}",
                fillstyle=fill,
            )
        for boundary in range(1, len(problems)):
            panel.axhline(boundary - 0.5, color="0.85", linewidth=0.8)
        panel.set(xscale="log" if panel.has_data() else "linear", xlabel=measure)
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.grid(axis="x", color="0.93")
    panels[0].set_yticks(range(len(problems)), problems)
    panels[0].set_ylim(len(problems) - 0.5, -0.5)
    keys = [
        Line2D([], [], marker=_MARKERS[i % len(_MARKERS)], color=f"C{i}", ls="")
        for i in range(len(samplers))
    ]
    style = {
        "ncols": min(len(samplers), _LEGEND_COLUMNS),
        "frameon": False,
        "columnspacing": 1,
        "handletextpad": 0.1,
    }
    figure.legend(keys, samplers, loc="outside upper center", **style)
    figure.supxlabel(note, fontsize="small")
    figure.savefig(path, dpi=110)


def curve_plot(curves: Sequence[Row], x: str, y: str, note: str, path: Path) -> None:
    """One panel per problem, on log axes. A curve has a `problem`, a `sampler`, a `line` style,
    and lists `x` and `y`."""
    if not curves:
        return
    problems = list(dict.fromkeys(curve["problem"] for curve in curves))
    samplers = list(dict.fromkeys(curve["sampler"] for curve in curves))
    columns = min(len(problems), _PANEL_COLUMNS)
    rows = -(-len(problems) // columns)
    figure = Figure(figsize=(max(3.2 * columns, 9), 1.2 + 2.5 * rows), layout="constrained")
    panels = {
        problem: figure.add_subplot(rows, columns, number, title=problem, xlabel=x)
        for number, problem in enumerate(problems, 1)
    }
    styles = {
        sampler: {"color": f"C{i}", "marker": _MARKERS[i % len(_MARKERS)], "markersize": 3}
        for i, sampler in enumerate(samplers)
    }
    for curve in curves:
        panel = panels[curve["problem"]]
        panel.loglog(curve["x"], curve["y"], ls=curve["line"], lw=1, **styles[curve["sampler"]])
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    keys = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(keys, samplers, loc="outside upper center", ncols=5, frameon=False)
    figure.supylabel(y, fontsize="medium")
    figure.supxlabel(note, fontsize="small")
    figure.savefig(path, dpi=110)
