"""The processes of a run. This serves metrics, logs and checkpoints, never a decision."""

import atexit
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from dopd_torch.errors import InputError, PeerLost


@dataclass(frozen=True)
class Ranks:
    """Rank 0, the lead, writes the run folder. With one process, every method is a plain call."""

    rank: int = 0
    count: int = 1
    device: str = "cpu"

    def sum(self, values: Tensor) -> Tensor:
        values = values.cpu()
        if self.count > 1:
            self._collective(dist.all_reduce, values)
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value on the lead, and nothing on the others."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count if self.rank == 0 else []
        self._collective(dist.gather_object, value, values or None)
        return values

    def scatter(self, values: list[Any] | None) -> Any:
        """This rank's entry of the lead's list."""
        if self.count == 1:
            return values and values[0]
        mine = [None]
        self._collective(dist.scatter_object_list, mine, values)
        return mine[0]

    def on_lead(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Call `work` on the lead alone. All ranks get its result, or its refusal."""
        if self.count == 1:
            return work(*arguments)
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work, *arguments) if self.rank == 0 else None
            news: list[Any] = [None]
            # The lead reports twice a second, so that slow work is not taken for a dead process.
            while news[0] is None:
                if future is not None and wait([future], timeout=0.5).done:
                    refused = isinstance(future.exception(), InputError)
                    news = [(future.exception(), None) if refused else (None, future.result())]
                self._collective(dist.broadcast_object_list, news)
        refusal, result = news[0]
        if refusal is not None:
            raise refusal
        return result

    @contextmanager
    def together(self) -> Iterator[None]:
        """Around work without messages: if any rank refuses it, all do, and a sweep can go on."""
        refusals: list[Any] = [None] * self.count
        try:
            yield
        except InputError as refusal:
            refusals[self.rank] = refusal
        if self.count > 1:
            self._collective(dist.all_gather_object, refusals, refusals[self.rank])
        for each in filter(None, refusals):
            raise each

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Around rounds: the others cannot learn of a refusal here, so it ends them all."""
        try:
            yield
        except InputError as refusal:
            if self.count > 1:
                raise PeerLost(str(refusal)) from refusal
            raise

    def _collective(self, operation: Callable[..., Any], *arguments: Any) -> None:
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise PeerLost(
                f"rank {self.rank} lost touch with another rank: it died or stopped answering"
            ) from error


def launched_as() -> tuple[int, int]:
    """This process's rank, and the number of ranks. A `RANK` by itself is someone else's."""
    size, rank = os.environ.get("WORLD_SIZE") or "1", os.environ.get("RANK", "")
    if size == "1":
        return 0, 1
    advice = "start the ranks with torchrun, or unset WORLD_SIZE to run alone"
    missing = [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(key)]
    if missing:
        raise InputError(
            f"WORLD_SIZE is {size}, but {', '.join(missing)} must be set too; {advice}"
        )
    if not (size.isdecimal() and rank.isdecimal() and int(rank) < int(size)):
        raise InputError(f"there is no RANK={rank} in a WORLD_SIZE of {size}; {advice}")
    return int(rank), int(size)


def join_ranks(timeout: float) -> Ranks:
    """The processes that torchrun started, or this one alone."""
    if launched_as()[1] == 1:
        return Ranks()
    device, backend = "cpu", "gloo"
    if torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1)):
        device, backend = f"cuda:{os.environ.get('LOCAL_RANK', 0)}", "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(device)
    if not dist.is_initialized():  # A sweep's runs share one group.
        try:
            dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        except (RuntimeError, ValueError) as error:
            raise PeerLost(
                f"the ranks could not reach each other ({str(error).splitlines()[0][:200]}); "
                "check the address, and name the network interface in GLOO_SOCKET_IFNAME"
            ) from error
        atexit.register(dist.destroy_process_group)
    return Ranks(dist.get_rank(), dist.get_world_size(), device)
