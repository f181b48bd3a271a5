"""A run beside the central rules: in the summary, in print and in figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dopd_torch.problems.base import Floats, Integers, Table
from dopd_torch.problems.site import oracle
from dopd_torch.problems.site.oracle import Charges
from dopd_torch.problems.site.scenario.stays import Stays
from dopd_torch.readers.messages import counted
from dopd_torch.rows import Rows

# Each rule's name, by the prefix of its keys in summary.json.
_NAMES = {
    "": "this run",
    "uncontrolled_": "uncontrolled",
    "edf_": "earliest deadline first",
    "llf_": "least laxity first",
    "offline_": "offline optimum",
}
_ROW = "  {:<24}{:>10}{:>10}{:>12}{:>18}{:>17}"
_FAR = 0.95  # Of the energy of a central rule that knows no more than the chargers do.


def charges_in(log: Rows, slots: Integers) -> Charges:
    """What the chargers did: an entry for each slot of each stay, by time and then by row."""
    step, *socket = log["session"].nonzero().T
    powers = log.get("kw", log["x"])  # Old run folders have one car at an agent, and only `x`.
    session, kw = (values[step, *socket].numpy() for values in (log["session"], powers))
    entries, entry = np.unique([slots[step.numpy()], session - 1], axis=1, return_inverse=True)
    return Charges(entries[1], entries[0], np.bincount(entry.ravel(), kw).astype(float))


@dataclass
class Comparison:
    """All rules are measured over the slots before `until`, which the run has played."""

    stays: Stays
    limit_kw: float
    min_kw: float
    prices: Floats | None
    price_name: str
    ours: Charges
    best: Charges | None
    until: int
    yardstick: str  # The key of the rule against which the run is said to fall short.

    def __post_init__(self) -> None:
        rules = {
            "": self.ours,
            "uncontrolled_": oracle.uncontrolled(self.stays),
            "edf_": oracle.earliest_deadline_first(self.stays, self.limit_kw),
            "llf_": oracle.least_laxity_first(self.stays, self.limit_kw),
            "offline_": self.best,
        }
        self.rules = {key: rule.before(self.until) for key, rule in rules.items() if rule}
        self.measures = {
            key: rule.measures(self.stays, self.prices) for key, rule in self.rules.items()
        }

    def facts(self) -> dict[str, Any]:
        facts = {"sessions": len(self.stays.row), "requested_kwh": float(self.stays.need.sum())}
        facts["limit_kw"] = self.limit_kw
        each = self.measures.items()
        return facts | {key + name: value for key, found in each for name, value in found.items()}

    def remarks(self, summary: dict[str, Any]) -> Iterator[str]:
        yield (
            f"{summary['sessions']:,} sessions need {summary['requested_kwh']:,.1f} kWh, and the "
            f"limit is {self.limit_kw:g} kW. Regret is in kWh."
        )
        yield _ROW.format("", "kWh", "peak kW", "cost", "worst-served car", "cars left short")
        for key in self.rules:
            kwh, peak, cost, share, short = (summary[key + name] for name in self.measures[key])
            paid = "-" if cost is None else f"{cost:,.{2 if abs(cost) < 1e4 else 0}f}"
            cells = f"{kwh:,.1f}", f"{peak:,.1f}", paid, f"{share:.0%}", f"{short:,.0f}"
            yield _ROW.format(_NAMES[key], *cells)
        if empty := ((self.rules[""].served(self.stays) == 0) & (self.stays.need > 0)).sum():
            yield f"In this run, {counted(empty, 'car')} got nothing."
        if self.min_kw:
            yield f"Only this run keeps to 0 or at least {self.min_kw:g} kW a car."
        if self.prices is not None:
            yield f"Cost is kWh times {self.price_name!r}, which counts as known a day ahead."
        ours, theirs = summary["delivered_kwh"], summary.get(f"{self.yardstick}delivered_kwh", 0)
        if self.until <= self.stays.occupied()[-1]:
            yield (
                f"The run stopped at {self.stays.clock.label(self.until)}, before the last car "
                "left, and all rows count up to then. Leave T out to play to the end."
            )
        elif ours < _FAR * theirs:
            fix = "raise problem.rounds_per_slot, or lower problem.slot_minutes if stays are short"
            if summary["algorithm"] != "tracking":
                fix = "use algorithm=tracking"
            elif self.prices is not None:
                fix += ", or leave out problem.prices, for which cars wait"
            yield (
                f"This run fell well short, with {ours / theirs:.1%} of the energy of "
                f"{_NAMES[self.yardstick]}; {fix}."
            )

    def schedule(self) -> Table:
        stays, ours = self.stays, self.rules[""]
        entries = zip(ours.slot.tolist(), ours.session.tolist(), ours.kw.tolist(), strict=True)
        return ["time", "session", "charger", "kw"], (
            (stays.clock.label(slot), int(stays.row[k]), stays.charger[k], kw)
            for slot, k, kw in entries
        )

    def sessions(self) -> Table:
        """What each session came to."""
        stays = self.stays
        served = self.rules[""].served(stays).round(6)
        columns = stays.row.tolist(), stays.charger, stays.need.tolist(), served.tolist()
        return ["session", "charger", "requested_kwh", "delivered_kwh"], zip(*columns, strict=True)

    def figures(self) -> dict[str, Figure]:
        return {"site": self._loads(), "comparison": self._bars()}

    def _loads(self) -> Figure:
        clock, first = self.stays.clock, min(int(self.stays.arrives.min()), self.until - 1)
        edges = clock.on_the_wall(clock.start(np.arange(first, self.until + 1)))
        # The hour that comes twice in autumn must not be drawn backwards.
        times = np.maximum.accumulate(edges).astype(np.int64).astype("datetime64[s]")
        count = len(self.rules) + (self.prices is not None)
        figure = Figure(figsize=(10, 0.6 + 1.35 * count), layout="constrained")
        panels = figure.subplots(count, sharex=True)
        peak = max(found["peak_kw"] or 0.0 for found in self.measures.values())
        for k, (key, rule) in enumerate(self.rules.items()):
            load = rule.load(self.until)[first:]
            panels[k].fill_between(times, np.r_[load, 0], step="post", color=f"C{k}", lw=0)
            top = max(load.max(), min(self.limit_kw, 2 * peak)) or self.limit_kw
            panels[k].axhline(self.limit_kw, color="black", ls="--", lw=1)
            panels[k].set(ylabel="kW", ylim=(0, 1.1 * top))
            kwh = self.measures[key]["delivered_kwh"]
            _title(panels[k], f"{_NAMES[key]}: {kwh:,.1f} kWh")
        panels[0].set_title(f"dashed: the limit of {self.limit_kw:g} kW", loc="right", size=10)
        if self.prices is not None:
            prices = self.prices[first : self.until]
            panels[-1].step(times, np.r_[prices, prices[-1]], where="post", color="0.3", lw=1)
            _title(panels[-1], f"price: {self.price_name[:80]}")
        locator = AutoDateLocator()
        panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        panels[-1].set(xlim=(times[0], times[-1]), xlabel="time on the log's clock")
        return figure

    def _bars(self) -> Figure:
        titles = {
            "delivered_kwh": ("energy, kWh", "{:,.1f}"),
            "peak_kw": ("peak, kW", "{:,.1f}"),
            "cost": ("cost", "{:,.2f}"),
            "worst_share": ("worst-served car's share", "{:.0%}"),
            "short_cars": ("cars left short", "{:,.0f}"),
        }
        if self.prices is None:
            del titles["cost"]
        figure = Figure(figsize=(2 + 2.4 * len(titles), 2.6), layout="constrained")
        panels = figure.subplots(1, len(titles), sharey=True)
        names, colors = [_NAMES[key] for key in self.rules], [f"C{k}" for k in range(len(_NAMES))]
        for axes, (name, (title, form)) in zip(panels, titles.items(), strict=True):
            bars = axes.barh(names, [each[name] for each in self.measures.values()], color=colors)
            axes.bar_label(bars, fmt=form, padding=3, size=9)
            axes.margins(x=0.35)
            axes.set_xticks([])
            _title(axes, title)
        panels[0].invert_yaxis()
        return figure


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", size=10, parse_math=False)  # A column's name may hold a $.
