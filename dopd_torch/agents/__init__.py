"""One agent in a process of its own. `Link` is in `agents.link`, since it needs pyzmq."""

from dopd_torch.agents.agent import Agent

__all__ = ["Agent"]
