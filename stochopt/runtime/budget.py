"""How long work may go on, who hears of its progress, and Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Literal

from formulations.common.arrays import Floats
from formulations.common.compiled import compilation, read_clock_s

START_UP_S = 3.0  # for the libraries and the kernels, which no input changes
LEAST_SEARCH_SHARE = 1 / 3

_began_s: ContextVar[float | None] = ContextVar("began_s", default=None)


class OutOfBudget(Exception):
    """Unwinds a solver to the place that holds its best schedule."""


@dataclass(frozen=True)
class Budget:
    """The time that a solver has left, and its line to the user.

    A solver should look at `spent` often, and return its best schedule once that is true.

    Attributes:
        deadline_s: On the clock that leaves out compilation.
        node_limit: For each search. A share of a budget starts its own count.
        progress: Takes a line of text for the user.
        found: Takes the cost of each schedule that is the best so far.
        interrupted: Set by Ctrl-C.
        seed: The run's. A solver that draws at random should start from it, so that runs repeat and seeds differ.
    """

    deadline_s: float = math.inf
    node_limit: float = math.inf
    progress: Callable[[str], None] = lambda _: None
    found: Callable[[float], None] = lambda _: None
    interrupted: threading.Event = field(default_factory=threading.Event)
    seed: int = 0
    _wants: Literal["both", "bound", "schedule"] = "both"  # under risk, each has a search of its own
    _near: Floats | None = None  # a schedule to mend, which suited slightly wider limits
    _nodes: list[int] = field(default_factory=lambda: [0])

    @property
    def left_s(self) -> float:
        """The seconds that are left; 0 after Ctrl-C."""
        return 0.0 if self.interrupted.is_set() else max(self.deadline_s - read_clock_s(), 0.0)

    @property
    def spent(self) -> bool:
        """Whether the time is up, or Ctrl-C was pressed."""
        return self.left_s == 0

    def check(self) -> None:
        """Raise OutOfBudget if it is spent."""
        if self.spent:
            raise OutOfBudget

    def spend_nodes(self, count: int) -> None:
        """Count that many nodes, and raise OutOfBudget past the limit."""
        self._nodes[0] += count
        if self._nodes[0] > self.node_limit:
            raise OutOfBudget

    def renew(self) -> "Budget":
        """The same deadline, with no nodes spent yet."""
        return replace(self, _nodes=[0])

    def silence(self) -> "Budget":
        """The same budget, for work whose progress and costs the user is not to hear of."""
        return replace(self, progress=lambda _: None, found=lambda _: None)

    def at_least(self, seconds: float) -> "Budget":
        """A budget of that many seconds or more, past the deadline if need be."""
        return replace(self.renew(), deadline_s=max(read_clock_s() + seconds, self.deadline_s))

    def extend(self, seconds: float) -> "Budget":
        """A budget that ends that many seconds later, or from now if this one has ended."""
        return replace(self.renew(), deadline_s=max(read_clock_s(), self.deadline_s) + seconds)

    def at_most(self, seconds: float) -> "Budget":
        """A budget that ends after that many seconds, if not before."""
        return replace(self.renew(), deadline_s=min(read_clock_s() + seconds, self.deadline_s))

    def share(self, fraction: float) -> "Budget":
        """A budget with that fraction of the time that is left."""
        return replace(self.renew(), deadline_s=read_clock_s() + fraction * self.left_s)


@contextmanager
def count_loading() -> Iterator[None]:
    """Within this, a time limit runs from the block's start, and so covers the reading of the files."""
    token = _began_s.set(read_clock_s())
    try:
        yield
    finally:
        _began_s.reset(token)


def deduct_preparation(budget: Budget, preparation_s: float) -> Budget:
    """What is left once long loading and preparing have been counted. The search keeps a share in any case."""
    began_s = _began_s.get()
    used_s = preparation_s if began_s is None else read_clock_s() - began_s
    return budget.at_most(
        max(budget.left_s - max(used_s - START_UP_S, 0), LEAST_SEARCH_SHARE * budget.left_s)
    )


def describe_time_left(began_s: float, done_share: float) -> str:
    """An end for a line of progress, if the work goes on at its pace since that time on the clock."""
    if done_share <= 0:
        return ""
    left_s = (read_clock_s() - began_s) * (1 / done_share - 1)
    return f"; about {left_s:,.0f} s left" if left_s < 120 else f"; about {left_s / 60:,.0f} min left"


@contextmanager
def announce_compilation(progress: Callable[[str], None]) -> Iterator[None]:
    """Within this, `progress` hears of the first compilation."""

    def announce() -> None:
        compilation.announce = None
        progress(COMPILING)

    compilation.announce = announce
    try:
        yield
    finally:
        compilation.announce = None


@contextmanager
def watch(budget: Budget) -> Iterator[None]:
    """Announce compilation, and let a first Ctrl-C end the search gently. A second one aborts."""
    pressed_s: list[float] = []

    def interrupt(*_: object) -> None:
        pressed_s.append(time.monotonic())
        budget.interrupted.set()
        if pressed_s[-1] - pressed_s[0] > 0.3:  # a wrapper may pass on the same press a second time
            raise KeyboardInterrupt

    # A program that handles the signal itself keeps its handler.
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        with announce_compilation(budget.progress):
            yield
    except (KeyboardInterrupt, SystemExit):
        budget.interrupted.set()  # for the search's other threads
        raise
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


COMPILING = "Compiling the kernels. This happens once, and takes up to a minute."
