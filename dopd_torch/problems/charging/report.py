"""The final plans, as a table and as a figure."""

from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.problems.base import Table
from dopd_torch.readers import SLOTS


def plan_table(ids: list[str], x: Tensor) -> Table:
    plans = zip(ids, x.tolist(), strict=True)
    rows = ((vehicle, slot, kw) for vehicle, plan in plans for slot, kw in enumerate(plan))
    return ["vehicle", "slot", "kw"], rows


def plan_figure(x: Tensor, prices: Tensor, feeder_kw: float) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    load, price = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    load.bar(range(SLOTS), x.sum(0).numpy(), label="load")
    load.axhline(feeder_kw * len(x), color="C3", label="feeder limit")
    load.set(ylabel="kW", title=f"Final charging plan of {len(x):,} vehicles")
    price.bar(range(SLOTS), prices.numpy(), color="0.6")
    price.set(xlabel="slot of 20 minutes", ylabel="mean price per MWh")
    figure.legend(loc="outside right upper")
    return figure
