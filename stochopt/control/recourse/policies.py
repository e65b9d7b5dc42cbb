"""A solved model with recourse, as a controller.

At the start of a step it reads the levels, and decides for what share of the step each zone is to run in each mode.
All that it knows of the errors is how far the levels are from those planned, so it corrects the model's own too.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.clusters import find_nearest
from formulations.common.errors import InputError
from stochopt.control.loop.contract import Controller, Decision, Observation
from stochopt.control.loop.turns import Turns, make_workable
from stochopt.reports.result import Result

if TYPE_CHECKING:
    from formulations.pumping.models.affine import AffineModel
    from formulations.pumping.models.recourse import RecourseModel
    from formulations.pumping.models.tree import TreeModel

MAX_SURPRISE_SDS = 6.0  # an error that the model thought nearly impossible is not answered in proportion


class RecoursePolicy(Controller, Result):
    """A controller from a solved model with recourse, over its case's horizon. `validate_controllers` takes it.

    Attributes:
        name: "tree" or "affine". Change it to tell two apart.
        expected_cost: In the linear model, without the price of any shortfall.
        shortfall_m3: By how much the model's levels miss their margins, summed over the steps, on average.
        notes: How the inputs were taken, and what the solve has to add.
    """

    name: str

    def __init__(self, stated: "RecourseModel", notes: Sequence[str]) -> None:
        problem = stated.problem
        self.expected_cost = float(stated.model.expected_cost())
        self.shortfall_m3 = max(float(stated.model.expected_shortfall_m3()), 0.0)
        self.notes = tuple(notes)
        self._case = problem.case
        self._steps = problem.steps
        self._min_m3 = problem.min_m3
        self._range_m3 = stated.range_m3
        self._moments = stated.moments
        self._modes = [(modes.counts, modes.shared, modes.settings) for modes in problem.modes]
        self._gains = [effects.gain for effects in stated.effects]
        self._shares = stated.read_shares()
        self._fill_before, self._fill = stated.read_fills()
        self._first_step = 0
        self._turns: Turns | None = None

    def __repr__(self) -> str:
        return f"RecoursePolicy({self._case.name!r}, name={self.name!r}, expected_cost={self.expected_cost})"

    def _make_card(self) -> dict[str, Any]:
        facts = [("Expected cost", f"{self.expected_cost:,.2f}")]
        return {"title": f"{self._case.name}: the policy {self.name}", "table": self.table, "facts": facts}

    def summary(self) -> dict[str, Any]:
        """Summarise the policy's figures in its own model."""
        figures = {key: getattr(self, key) for key in ("name", "expected_cost", "shortfall_m3")}
        return {"case": self._case.name, **figures, "notes": list(self.notes)}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each node and step: its probability, each pump's mean setting, and the planned levels at its end.

        An affine rule has one node, and the table shows its nominal plan.
        """
        from formulations.pumping.hydraulics.network import Network

        case = self._case
        times = case.horizon.boundaries()
        settings = np.sum(
            [share @ modes[2] for share, modes in zip(self._shares, self._modes, strict=True)], axis=0
        )
        level_m = Network(case).level_m(self._min_m3 + self._fill * self._range_m3)
        columns = {
            "probability": [moment.probability for moment in self._moments],
            **{f"{link.id} setting": settings[:, k] for k, link in enumerate(case.switches)},
            **{f"{tank.id} level_m": level_m[:, k] for k, tank in enumerate(case.tanks)},
        }
        labels = [(moment.node, times[moment.step]) for moment in self._moments]
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["node", "time"]))

    @abstractmethod
    def _choose_shares(self, step: int, fill: Floats) -> tuple[np.ndarray, list[Floats]]:
        """Each run's moment, and each zone's shares by (run, mode), given the fills as the step begins."""

    def _require_same_case(self, seen: Observation) -> None:
        cases = self._case, seen._plant.case
        own, other = ((c.horizon.step_s, [k.id for k in c.tanks], [k.id for k in c.switches]) for c in cases)
        if own != other:
            raise InputError(
                f"the policy {self.name} was made for other tanks, pumps or steps than this case has"
            )
        if seen.step - self._first_step >= self._steps:
            raise InputError(
                f"the policy {self.name} was made for {self._steps} steps; "
                'to plan anew each day, name the controller "tree" or "affine"'
            )

    def decide(self, seen: Observation) -> Decision:
        """Run each mode in its turn."""
        if self._turns is None or not seen.into_step_s.any():
            self._require_same_case(seen)
            fill = (seen._state.volume_m3 - self._min_m3) / self._range_m3
            moment, shares = self._choose_shares(seen.step - self._first_step, fill)
            self._turns = Turns(
                [modes[:2] for modes in self._modes],
                shares,
                [gains[moment] for gains in self._gains],
                fill,
                self._fill[moment] - self._fill_before[moment],
            )
        return self._turns.decide(seen)


class TreePolicy(RecoursePolicy):
    """At each branching, a run goes on in the child whose error so far is nearest to its own."""

    name = "tree"

    def __init__(self, stated: "TreeModel", notes: Sequence[str]) -> None:
        super().__init__(stated, notes)
        self._forks = {
            stated.moments_of[node.name][-1]: (
                np.array([stated.moments_of[child.name][0] for child in node.children]),
                np.array([child.seen_m3 - node.error_m3[-1] for child in node.children]) / self._range_m3,
            )
            for node in stated.root.walk()
            if node.children
        }
        """By a node's last moment: its children's first ones, and how far from its plan each expects the fills."""
        self._moment = np.zeros(0, np.int64)

    def _choose_shares(self, step: int, fill: Floats) -> tuple[np.ndarray, list[Floats]]:
        last = self._moment
        self._moment = last + 1 if step else np.zeros(len(fill), np.int64)
        for end in self._forks.keys() & set(last.tolist() if step else ()):
            firsts, centres = self._forks[end]
            self._moment[last == end] = firsts[find_nearest(fill[last == end] - self._fill[end], centres)]
        return self._moment, [make_workable(share[self._moment]) for share in self._shares]


class AffinePolicy(RecoursePolicy):
    """Shares that respond in proportion to the errors seen so far, and are cut off at none and at the whole step."""

    name = "affine"

    def __init__(self, stated: "AffineModel", notes: Sequence[str]) -> None:
        super().__init__(stated, notes)
        self._factor = stated.factor
        self._revealing_rows = stated.revealing_rows
        self._responses = stated.read_responses()
        self._surprise = np.zeros((0, 0))
        """By (run, j): the w that have been revealed, and zeros for the rest."""
        self._expected = np.zeros((0, 0))

    def _note_errors(self, step: int, error: Floats) -> None:
        """Solve ξ = L w for the w of one step."""
        tanks = error.shape[1]
        for j in np.flatnonzero(self._revealing_rows // tanks == step):
            row = self._revealing_rows[j]
            news = error[:, row % tanks] - self._surprise @ self._factor[row]
            self._surprise[:, j] = np.clip(news / self._factor[row, j], -MAX_SURPRISE_SDS, MAX_SURPRISE_SDS)

    def _choose_shares(self, step: int, fill: Floats) -> tuple[np.ndarray, list[Floats]]:
        if step:
            self._note_errors(step - 1, fill - self._expected)
        else:
            self._surprise = np.zeros((len(fill), self._factor.shape[1]))
        self._expected = fill + self._fill[step] - self._fill_before[step]
        shares = []
        for nominal, responses, gains in zip(self._shares, self._responses, self._gains, strict=True):
            shares.append(make_workable(nominal[step] + self._surprise @ responses[step].T))
            self._expected += (shares[-1] - nominal[step]) @ gains[step]
        return np.full(len(fill), step), shares
