"""Agents in processes of their own: two are killed, and come back with no memory.

`python experiments/examples/crashes.py` writes TensorBoard events and a figure into a new folder.
"""

import argparse
import logging
import multiprocessing
import socket
import time
from collections.abc import Iterable
from contextlib import ExitStack
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from scipy.optimize import brentq
from torch.utils.tensorboard import SummaryWriter

from dopd_torch import Agent, Box
from dopd_torch.agents.link import Link
from dopd_torch.agents.peers import write_peer_files

SHARE, MOST = 3.0, 10.0
_LOOK_SECONDS, _LONGEST_WAIT = 0.02, 60


def run_agent(own_file: Path, report: Connection) -> None:
    """All that one process does. It reads its own file alone, and reports its x for the figure."""
    logging.basicConfig(filename=own_file.with_suffix(".log"), level=logging.INFO)
    torch.set_num_threads(1)
    own = yaml.safe_load(own_file.read_text())["cost"]
    with Link(own_file) as link:
        agent = Agent(link.name, link.neighbours, lambda x: x - SHARE, torch.zeros(1), Box(0, MOST))
        while True:
            for sender, message in link.receive():
                agent.receive(sender, message)
            link.send(agent.step(lambda x: own["weight"] * (x - own["wish"]) ** 2))
            report.send(agent.x.item())
            time.sleep(own["pause"])


class Watcher:
    """Starts and kills the processes, and compares them with an optimum that none of them knows."""

    def __init__(self, folder: Path, count: int, stack: ExitStack) -> None:
        random = np.random.default_rng(0)
        self.weight, self.wish = random.uniform(0.5, 2.5, count), np.linspace(4, 9, count)
        peers = [f"agent{k}=127.0.0.1:{port}" for k, port in enumerate(free_ports(count))]
        self.files = write_peer_files(folder / "peers", peers)
        for path, *own in zip(self.files, self.weight.tolist(), self.wish.tolist(), strict=True):
            cost = {"weight": own[0], "wish": own[1], "pause": random.uniform(0.01, 0.03)}
            with path.open("a") as file:
                yaml.safe_dump({"cost": cost}, file)
        # The server imports torch once, and each process is then quick to start.
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(["dopd_torch.agents.link", "torch.utils.tensorboard"])
        self.running: dict[int, tuple[multiprocessing.process.BaseProcess, Connection]] = {}
        self.x, self.rows = np.zeros(count), list[np.ndarray]()
        self.events: dict[str, float] = {}
        self.board = stack.enter_context(SummaryWriter(folder))
        stack.callback(lambda: self.kill(list(self.running)))

    def start(self, agents: Iterable[int]) -> None:
        for k in agents:
            reports, report = self.context.Pipe(duplex=False)
            process = self.context.Process(target=run_agent, args=(self.files[k], report))
            process.start()
            report.close()
            self.running[k] = process, reports
        for _, reports in self.running.values():
            reports.poll(_LONGEST_WAIT)

    def kill(self, agents: Iterable[int]) -> None:
        for k in agents:
            process, reports = self.running.pop(k)
            process.kill()  # SIGKILL: it has no chance to say goodbye.
            process.join()
            reports.close()

    def watch(self, event: str, linger: float) -> float:
        """Until x has been within 0.1% for `linger` seconds. Return the seconds that it took."""
        up, began = sorted(self.running), time.monotonic()
        self.events[event], last_off = began, began

        def answer(price: float) -> np.ndarray:
            return (self.wish - price / (2 * self.weight)).clip(0, MOST)[up]

        best = answer(brentq(lambda price: answer(price).mean() - SHARE, 0, 100))
        while (now := time.monotonic()) < last_off + linger:
            if now > began + _LONGEST_WAIT:
                raise SystemExit(f"error: the agents did not settle; see {self.files[0].parent}")
            for k, (_, reports) in self.running.items():
                while reports.poll():
                    self.x[k] = reports.recv()
            error, used = abs(self.x[up] - best).max() / best.max(), self.x[up].mean() / SHARE
            last_off = now if error > 1e-3 else last_off
            for tag, value in {"error": error, "budget_used": used, "agents": len(up)}.items():
                self.board.add_scalar(f"recovery/{tag}", value, len(self.rows))
            shown = np.where(np.isin(np.arange(len(self.x)), up), self.x, np.nan)
            self.rows.append(np.r_[now, used, shown])
            time.sleep(_LOOK_SECONDS)
        return last_off - began

    def figure(self) -> Figure:
        rows, figure = np.array(self.rows), Figure(figsize=(8, 4.4), layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        # Nothing is seen while processes start, and a slope across that gap would be invented.
        above.plot(rows[:, 0] - rows[0, 0], rows[:, 2:], linewidth=1.5, drawstyle="steps-post")
        below.axhline(100, color="0.8", linewidth=4)
        below.plot(rows[:, 0] - rows[0, 0], 100 * rows[:, 1], color="black", drawstyle="steps-post")
        for event, when in self.events.items():
            above.text(when - rows[0, 0], 1.02, f" {event}", transform=above.get_xaxis_transform())
            for axes in above, below:
                axes.axvline(when - rows[0, 0], color="C3", linestyle=":", linewidth=1)
        above.set_ylabel("each agent's use")
        below.set(ylabel="use by those up,\n% of their budget", xlabel="seconds", ylim=(60, 160))
        return figure


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


def main(folder: Path, agents: int = 6, killed: int = 2, linger: float = 1.5) -> list[float]:
    """The seconds that the agents took to settle after each event."""
    with ExitStack() as stack:
        watcher = Watcher(folder, agents, stack)
        watcher.start(range(agents))
        seconds = [watcher.watch(f"{agents} processes start", linger)]
        watcher.kill(range(killed))
        seconds.append(watcher.watch(f"{killed} are killed", linger))
        watcher.start(range(killed))
        seconds.append(watcher.watch("they restart", linger))
        figure = watcher.figure()
        figure.savefig(folder / "recovery.png", dpi=100)
        watcher.board.add_figure("recovery", figure)
    for event, took in zip(watcher.events, seconds, strict=True):
        print(f"{event}: within 0.1% of the optimum after {took:.1f} s")
    print(f"See {folder / 'recovery.png'}, or run: tensorboard --logdir {folder}")
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folder", type=Path, default=Path("runs", time.strftime("crashes_%F_%H-%M-%S"))
    )
    parser.add_argument("--agents", type=int, choices=range(3, 33), default=6, metavar="3..32")
    main(**vars(parser.parse_args()))
