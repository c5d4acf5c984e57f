"""A job's results as one self-contained HTML page."""

import base64
import html
import io
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from distrec.comm.storage import files
from distrec.errors import InputError
from distrec.job.results import density_plots, doubts, physics_plots
from distrec.job.stored import directory
from distrec.job.stored.directory import Row
from distrec.timing import PHASES

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
html { color: #1c1c1c; background: #fff }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0 } img { width: 100% } figcaption { color: #555; font-size: 0.9em }
.wide { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.8rem; border-bottom: 1px solid #ddd; text-align: left; overflow-wrap: anywhere }
.failed { color: #b00020; font-weight: 600 }
"""
_BLUE, _RED = "#1f6fb2", "#b00020"


def write_report(folder: Path, page: Path | None = None) -> tuple[Path, list[str]]:
    """Write the page for an output directory, whose job may still be running. Returns its path and its warnings."""
    if not (folder / directory.RUN).is_file():
        raise InputError(f"{folder} is not the output directory of a job: it has no {directory.RUN}.")
    run, (rows, _) = directory.read_run(folder), directory.read_rows(folder)
    if not (results := directory.solved(rows)):
        raise InputError(f"{folder} has no finished problem yet.")
    try:
        cautions = [*directory.taint_warning(directory.tainted_results(run, rows)), *run.get("warnings", ())]
        cautions += directory.skip_warnings(rows) + doubts.overall(results)
        text = _page(run, results, cautions)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder} is damaged: its results lack or misstate {error}.") from None
    page = page or folder / directory.REPORT
    if page.exists() and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} exists and is not an HTML page. Choose another name for the report.")
    files.write_text(page, text)
    return page, cautions


def _page(run: dict[str, Any], rows: list[Row], cautions: list[str]) -> str:
    job, failed = run["job"], sum(row["converged"] is False for row in rows)
    title = html.escape(f"distrec: {job['function']['name']}")
    summary = (
        f"{len(rows)} of {run['problems']} problems done, with {sum(row['matvecs'] for row in rows):,} matrix "
        f"applications in {sum(row['seconds'] for row in rows):.1f} s."
    )
    verdict = f' <span class="failed">{failed} missed the tolerance.</span>' if failed else ""
    alerts = "".join(f'<p class="failed">Warning: {html.escape(text)}</p>' for text in cautions)
    plots = [_plot(caption, draw) for caption, draw in density_plots.of(run, rows)]
    plots += [
        _plot("Cost per problem, with all set-up and updates.", lambda axes: _cost(axes, rows)),
        _plot("Error estimate per problem.", lambda axes: _errors(axes, rows, job["solver"])),
        _plot("Time by phase, on rank 0.", lambda axes: _phases(axes, rows)),
    ]
    if any(row["ritz_values"] for row in rows):
        squared = job["function"]["name"] in ("sign", "overlap", "overlap-solve", "density")
        caption = f"The Ritz values that matter most, of the matrix{' squared' * squared}."
        plots.append(_plot(caption, lambda axes: _ritz(axes, rows)))
    plots += [_plot(caption, draw) for caption, draw in physics_plots.of(rows)]

    columns: tuple[str, ...] = (
        "index",
        "matrix",
        "source",
        "steps",
        "matvecs",
        "recycled",
        "seconds",
        "error_estimate",
        "reason",
    )
    columns += tuple(key for key in ("file", "mu") if all(key in row for row in rows))
    columns += ("topological_charge",) * ("topological_charge" in rows[0])
    missed = [row["converged"] is False for row in rows]
    problems = _table(columns, ([row[key] for key in columns] for row in rows), missed)
    settings = [(f"{table}.{key}", value) for table, keys in job.items() for key, value in keys.items()]
    software = [*((key, run[key]) for key in ("ranks", "grid", "simd")), *run["versions"].items()]
    inputs = {
        (entry["path"], entry["checksum"] or "not read yet"): None
        for group in run["inputs"].values()
        for entry in group
    }
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1><p>{html.escape(summary)}{verdict}</p>{alerts}
<div class="plots">{"".join(plots)}</div>
<h2>Problems</h2>{problems}
<h2>Job</h2>{_table(("key", "value"), ((key, json.dumps(value, ensure_ascii=False)) for key, value in settings))}
<h2>Inputs</h2>{_table(("file", "checksum"), inputs)}
<h2>Run</h2>{_table(("item", "value"), software)}
</body></html>
"""


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]], failed: Sequence[bool] = ()) -> str:
    def line(tag: str, cells: Sequence[Any], marked: bool = False) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return (
            ('<tr class="failed">' if marked else "<tr>")
            + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
            + "</tr>\n"
        )

    body = "".join(line("td", cells, bool(failed) and failed[i]) for i, cells in enumerate(rows))
    return f'<div class="wide"><table>{line("th", head)}{body}</table></div>'


def _plot(caption: str, draw: Callable[[Any], None]) -> str:
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    draw(axes)
    image = io.BytesIO()
    figure.savefig(image, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>\n'


def _per_problem(axes: Any, label: str) -> None:
    axes.set(xlabel="problem", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _cost(axes: Any, rows: list[Row]) -> None:
    costs = [row["matvecs"] for row in rows]
    axes.plot(costs, "o-", color=_BLUE, markersize=4)
    axes.set_ylim(0, 1.08 * max(costs))
    _per_problem(axes, "matrix applications")


def _errors(axes: Any, rows: list[Row], settings: dict[str, Any]) -> None:
    errors = np.clip([row["error_estimate"] for row in rows], 1e-17, 1e3)
    axes.scatter(range(len(rows)), errors, s=18, c=[_RED if row["converged"] is False else _BLUE for row in rows])
    if "steps" not in settings:
        axes.axhline(settings["rtol"], color="grey", linestyle="--", label="rtol")
        axes.legend(frameon=False)
        errors = np.append(errors, settings["rtol"])
    axes.set(yscale="log", ylim=(errors.min() / 10, errors.max() * 10))
    _per_problem(axes, "relative error")


def _phases(axes: Any, rows: list[Row]) -> None:
    seconds = np.array([[row["phases"][phase] for row in rows] for phase in PHASES])
    edges, below = np.arange(len(rows) + 1) - 0.5, np.zeros(len(rows))
    for phase, part in zip(PHASES, seconds, strict=True):
        axes.stairs(below + part, edges, baseline=below, fill=True, label=phase.replace("_", " "))
        below = below + part
    axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    axes.set_ylim(bottom=0)
    _per_problem(axes, "seconds")


def _ritz(axes: Any, rows: list[Row]) -> None:
    rows = [row for row in rows if row["ritz_values"]]
    for row, style in {
        rows[0]["index"]: (rows[0], {"marker": "x", "color": "grey"}),
        rows[-1]["index"]: (rows[-1], {"color": _BLUE}),
    }.values():
        axes.scatter(*np.transpose(row["ritz_values"]), s=20, label=f"problem {row['index']}", **style)
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.legend(frameon=False)
