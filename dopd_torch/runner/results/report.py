"""The files of a run folder that people read, and the closing summary."""

import csv
import io
import json
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dopd_torch.evaluation.status import Status
from dopd_torch.problems.stepped import crash_events, is_stepped
from dopd_torch.readers.messages import counted
from dopd_torch.runner.options.config import Config
from dopd_torch.runner.results.board import Board
from dopd_torch.runner.results.figures import draw_curves
from dopd_torch.runner.results.folder import replacing
from dopd_torch.runner.results.history import History

_SUMMARY_VERSION = 1
_BY_GRAVITY = (Status.OPTIMAL, Status.ROUND_LIMIT, Status.INFEASIBLE, Status.DIVERGED)
# The curves' names in TensorBoard and metrics.csv, where they differ from summary.json's.
_TAGS = {
    "average_regret": "regret/average",
    "regret": "regret/total",
    "dynamic_regret": "regret/dynamic",
    "average_violation": "violation/average",
    "violation": "violation/total",
    "total_cost": "cost/total",
    "hindsight_cost": "cost/hindsight",
    "lam_disagreement": "disagreement/lam",
    "y_disagreement": "disagreement/y",
    "lam_norm": "multipliers/norm",
}
_NOT_CURVES = ("T", "hindsight_kind", "hindsight_error", "steps", "unsolved_steps")
_NOT_DRAWN = ("regret/total", "violation/total", "cost/total", "cost/hindsight", "missing_kwh")


class Report:
    """With several seeds, each has a subfolder, and the folder itself has their mean and spread."""

    def __init__(self, folder: Path, config: Config, history: History) -> None:
        self.folder, self.seeds, self.history = folder, config.seeds, history
        options = config.stored()
        self.header: dict[str, Any] = {
            "problem": config.name("problem"),
            "algorithm": config.name("algorithm"),
            "N": history.problems[0].N,
            **{key: options[key] for key in ("T", "Q", "seed", "runs")},
        }
        self.seed_folders = [folder]
        if len(self.seeds) > 1:
            self.seed_folders = [folder / f"seed={seed}" for seed in self.seeds]
        self.boards = {path: Board(path) for path in dict.fromkeys([folder, *self.seed_folders])}
        self.boards[folder].describe(options, self.header)
        self.tables: dict[Path, list[dict[str, float]]] = {path: [] for path in self.boards}
        self.update()

    def update(self) -> None:
        """Log the points that are new."""
        points = self.history.points[len(self.tables[self.folder]) :]
        for point in points:
            each = [curves(values) for values in point["runs"]]
            logged = dict(zip(self.seed_folders, each, strict=True))
            if len(self.seeds) > 1:
                mean, spread = _over_seeds(each, np.mean), _over_seeds(each, _deviation)
                logged[self.folder] = mean | {f"spread/{tag}": std for tag, std in spread.items()}
            for path, values in logged.items():
                self.boards[path].scalars(values, point["t"], point["time"])
                self.tables[path].append({"t": point["t"], **values})
        if points:
            self._write_metrics(self.folder)

    def finish(self) -> dict[str, Any]:
        """Write the final files, `summary.json` last, and return the summary."""
        history, first = self.history, self.history.problems[0]
        figures = first.figures(history.decisions[0]) | {"curves": self._curves()}
        for name, figure in figures.items():
            self._save_figure(name, figure)
        header = {"format_version": _SUMMARY_VERSION, **self.header}
        header["loop_seconds"] = history.loop_seconds
        finals = []
        for k, path in enumerate(self.seed_folders):
            problem, x = history.problems[k], history.decisions[k]
            tables = {"decisions": problem.decisions(x)}
            if is_stepped(problem):
                tables["schedule"] = problem.schedule()
            for name, table in (tables | problem.further_tables(x)).items():
                _write_csv(path / f"{name}.csv", *table)
            self._write_metrics(path)
            finals.append(history.points[-1]["runs"][k] | history.outcomes[k] | problem.facts())
            summary = header | {"seed": self.seeds[k], "runs": 1} | finals[-1]
            _write_json(path / "summary.json", summary)
        if len(self.seeds) > 1:
            summary = _summary_of_seeds(header, finals)
            _write_json(self.folder / "summary.json", summary)
        self.boards[self.folder].finish()
        return summary

    def closing_lines(self, summary: dict[str, Any]) -> list[str]:
        seeds = f", mean of {len(self.seeds)} seeds" if len(self.seeds) > 1 else ""
        lines = [
            f"{summary['problem']} with {summary['algorithm']}: N = {summary['N']:,}, "
            f"{summary['T']:,} rounds in {summary['loop_seconds']:.1f} s{seeds}"
        ]
        if "steps" in summary:
            unsolved = summary["unsolved_steps"] if summary["regret"] is not None else 0
            aside = f"; {unsolved:,} had none" if unsolved else ""
            steps = counted(summary["steps"], "step")
            lines.append(f"  Averages are over {steps}, each against its own optimum{aside}.")
        runs = Path.cwd() / "runs"  # Those in the default place are best seen beside each other.
        logs = runs if self.folder.resolve().is_relative_to(runs) else self.folder
        return [
            *lines,
            f"  average regret     {_regret_in_words(summary)}",
            f"  average violation  {summary['average_violation']:.4g}",
            *self.history.problems[0].remarks(summary),
            f"Results are in {shown(self.folder)}. To see the curves:",
            f"  tensorboard --logdir {shown(logs)}",
        ]

    def _curves(self) -> Figure:
        tables = [self.tables[path] for path in self.seed_folders]
        tags = [tag for tag in _columns(tables[0]) if tag not in ("t", *_NOT_DRAWN)]
        series = {
            tag: np.array([[row.get(tag, np.nan) for row in table] for table in tables])
            for tag in tags
        }
        events = crash_events(self.history.problems[0], self.header["T"])
        return draw_curves([int(row["t"]) for row in tables[0]], series, events)

    def _save_figure(self, name: str, figure: Figure) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
        with replacing(self.folder / f"{name}.png", binary=True) as file:
            file.write(png.getvalue())
        self.boards[self.folder].image(name, png.getvalue(), self.header["T"])

    def _write_metrics(self, path: Path) -> None:
        header = _columns(self.tables[path])
        rows = ([row.get(tag) for tag in header] for row in self.tables[path])
        _write_csv(path / "metrics.csv", header, rows)


def curves(values: dict[str, Any]) -> dict[str, float]:
    """Those of a run's values that are logged, under their tags."""
    known = {name: value for name, value in values.items() if value is not None}
    return {_TAGS.get(name, name): known[name] for name in known if name not in _NOT_CURVES}


def shown(path: Path) -> str:
    """A path as the user would type it."""
    path = path.resolve()
    return shlex.quote(str(path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path))


def _summary_of_seeds(header: dict[str, Any], finals: list[dict[str, Any]]) -> dict[str, Any]:
    """Numbers are averaged. Anything else stands if all seeds agree on it, or else is None."""
    summary = header | dict.fromkeys(finals[0]) | _over_seeds(finals, np.mean) | header
    summary |= {k: v for k, v in finals[0].items() if all(run.get(k) == v for run in finals)}
    kinds = [run["hindsight_kind"] for run in finals]
    summary["hindsight_kind"] = next((kind for kind in kinds if kind != "exact"), "exact")
    summary["status"] = max((run["status"] for run in finals), key=_BY_GRAVITY.index)
    summary["residuals"] = _over_seeds([run["residuals"] for run in finals], max)
    for name, statistic in (("spread", _deviation), ("least", min), ("greatest", max)):
        summary[name] = _over_seeds(finals, statistic)
    return summary


def _regret_in_words(summary: dict[str, Any]) -> str:
    regret, kind = summary["average_regret"], summary["hindsight_kind"]
    if regret is None:
        return "not measured"
    if kind == "lower bound":
        return f"at most {regret:.4g} (the hindsight cost is a lower bound)"
    if kind == "estimate":
        error, count = summary["hindsight_error"], summary.get("steps", summary["T"])
        accuracy = "of unknown accuracy" if error is None else f"to {error / count:.1g}"
        return f"{regret:.4g} (the hindsight cost is an estimate, {accuracy})"
    return f"{regret:.4g}"


def _columns(table: list[dict[str, float]]) -> list[str]:
    return list(dict.fromkeys(tag for row in table for tag in row))


def _deviation(values: list[float]) -> float:
    return float(np.std(values, ddof=1))


def _over_seeds(runs: list[dict[str, Any]], statistic: Callable[..., Any]) -> dict[str, float]:
    names = [name for name in runs[0] if all(isinstance(run.get(name), float) for run in runs)]
    return {name: float(statistic([run[name] for run in runs])) for name in names}


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2) + "\n")


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_harmless(c) if isinstance(c, str) else c for c in row] for row in rows)


def _harmless(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads it."""
    is_formula = re.match(r"\s*[=+@-]|[\t\r]", cell)
    return f"'{cell}" if is_formula and not re.fullmatch(r"-\d+", cell) else cell
