"""A small case that uses each of MATPOWER's conventions, and series to go with it."""

import numpy as np

NAMES = ["coal", "gas", "spare", "wind", "far"]


def small_case():
    """Bus 60 is isolated, and buses 70 and 80 are an island."""
    buses = [  # number, type, Pd, Gs, area
        [10, 3, 0, 0, 1],
        [30, 2, 90, 4, 1],
        [20, 1, 110, 0, 2],
        [40, 2, 60, 0, 2],
        [60, 4, 500, 0, 2],
        [70, 3, 0, 0, 3],
        [80, 1, 20, 0, 3],
    ]
    units = [[10, 1, 250, 20], [30, 1, 200, 0], [40, 1, 120, 10], [40, 0, 80, 5], [70, 1, 60, 0]]
    branches = [  # ends, x, RATE_A, ratio, angle, status
        [10, 30, 0.10, 0, 0, 0, 1],
        [10, 20, 0.10, 40, 0, 0, 1],
        [10, 20, 0.10, 45, 0, 0, 1],
        [30, 20, 0.20, 90, 0.95, 0, 1],
        [40, 20, 0.15, 90, 0, 0, 1],
        [30, 40, 0.25, 90, 1.02, -3, 1],
        [10, 40, 0.01, 10, 0, 0, 0],
        [40, 60, 0.10, 10, 0, 0, 1],
        [70, 80, 0.10, 50, 0, 0, 1],
    ]
    costs = [
        [1, 0, 0, 4, 0, 50, 100, 1050, 150, 1650, 250, 3150],
        [2, 0, 0, 3, 0.05, 22, 7, 0, 0, 0, 0, 0],
        [1, 0, 0, 3, 10, 300, 40, 1050, 120, 4250, 0, 0],
        [2, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0],
        [2, 0, 0, 2, 50, 0, 0, 0, 0, 0, 0, 0],
    ]
    matrices = {
        "bus": [[n, t, pd, 0, gs, 0, a, 1, 0, 230, 1, 1.1, 0.9] for n, t, pd, gs, a in buses],
        "gen": [[b, 0, 0, 0, 0, 1, 100, on, hi, lo, *[0] * 11] for b, on, hi, lo in units],
        "branch": [[f, t, 0, x, 0, r, 0, 0, *rest, -360, 360] for f, t, x, r, *rest in branches],
        "gencost": costs,
    }
    return {"version": "2", "baseMVA": 50.0} | {k: np.array(v, float) for k, v in matrices.items()}


def write_case(path, case, names=NAMES):
    lines = ["function mpc = made_up", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(map(str, row)) + ";" for row in case[name].tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    if names:
        lines += ["mpc.gen_name = {", *(f"'{name}' 'ST' 'O''Fuel %];';" for name in names), "};"]
    path.write_text("\n".join(lines))
    return path


def write_series(path, columns, minutes=60, start="2024-03-14T00:00"):
    rows = list(zip(*columns.values(), strict=True))
    times = np.datetime64(start) + minutes * np.arange(len(rows))
    lines = (",".join(map(str, [time, *row])) for time, row in zip(times, rows, strict=True))
    path.write_text("\n".join([",".join(["time", *columns]), *lines]))
    return path
