"""What is random: the inflows and demands, the prices, and the estimated parameters of pumps, pipes and valves.

Parameters are drawn once a scenario, independently of each other and of the flows and prices, as functions of
standard normal variables. Head curves are normal. Resistances and power factors are lognormal, which
keeps them positive, with the stated mean and standard deviation.
"""

from dataclasses import replace

import numpy as np

from forecasting import JoinedForecast, PredictiveDistribution, StatedForecast
from forecasting.forecast import factorise_covariance
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.random_flows import MAX_RANDOM_FLOW_VALUES, FlowForecast, build_stated_error
from formulations.pumping.case.links import Pipe, Valve
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics.network import convert_head_curve
from formulations.pumping.hydraulics.newton import FACTOR, LINEAR, OFFSET, POWER_FACTOR, QUADRATIC, SHIFT
from formulations.pumping.problem.dynamics import Scenarios
from formulations.pumping.problem.problem import Problem

EPANET_BATCH = 50  # few, so that Monte Carlo can stop early
MAX_FLATTENING = 0.8  # the share of its curvature that a drawn head curve may lose


class Uncertainty:
    listed: int | None = None
    """The number of its scenarios, if each is to be run once."""

    def __init__(
        self,
        problem: Problem,
        measured: FlowForecast | None = None,
        prices: PredictiveDistribution | None = None,
    ) -> None:
        self._problem = problem
        self._measured = measured
        self.prices = prices
        self.unseen = self
        """What a validation draws from."""
        self._model_flows(measured)
        self._head_terms: list[
            tuple[int, Floats]
        ] = []  # (link, change of its law for one standard deviation)
        self._factors: list[tuple[int, list[int], float]] = []  # (link, the terms scaled, relative sd)
        for index, link in enumerate(problem.case.links):
            if isinstance(link, Pump):
                self._model_pump(index, link)
            elif isinstance(link, Pipe | Valve) and link.resistance_relative_sd:
                terms = [LINEAR, QUADRATIC, FACTOR] if link.empirical else [LINEAR, QUADRATIC]
                self._factors.append((index, terms, link.resistance_relative_sd))
        self.parameters = len(self._head_terms) + len(self._factors)

    def _model_flows(self, measured: FlowForecast | None) -> None:
        case = self._problem.case
        ids = [flow.id for flow in case.flows]
        given = [ids.index(name) for name in measured.flow_ids] if measured else []
        stated = {
            row: build_stated_error(flow.error, mean_m3h, case.horizon)
            for row, (flow, mean_m3h) in enumerate(zip(case.flows, self._problem.flow_m3h, strict=True))
            if flow.error and row not in given
        }
        self.random_rows = [*given, *stated]
        if len(self.random_rows) * case.horizon.steps > MAX_RANDOM_FLOW_VALUES:
            raise InputError(
                f"{len(self.random_rows)} uncertain flows over {case.horizon.steps} steps exceed the limit of "
                f"{MAX_RANDOM_FLOW_VALUES} random values; use fewer or longer steps, or plan without risk"
            )
        parts = [measured.forecast] if measured else []
        if stated:
            parts.append(StatedForecast(list(stated.values()), case.risk.flow_correlation))
        self.flows: PredictiveDistribution = JoinedForecast(parts)

    def _model_pump(self, index: int, pump: Pump) -> None:
        changes = [pump.head_relative_sd * np.array(pump.head_coefficients)]
        if pump.head_covariance:
            changes.extend(factorise_covariance(np.array(pump.head_covariance)).T)
        shift_m3s = self._problem.network.loss_terms[index, SHIFT]
        self._head_terms += [
            (index, convert_head_curve(change, shift_m3s)) for change in changes if change.any()
        ]
        if pump.power_relative_sd:
            self._factors.append((index, [POWER_FACTOR], pump.power_relative_sd))

    def for_planning(self) -> "Uncertainty":
        """The same on half of any given paths, with the other half as `unseen`."""
        halves = self._measured.halve() if self._measured else ()
        if len({id(half.forecast) for half in halves}) < 2:
            return self
        seen, unseen = (Uncertainty(self._problem, half, self.prices) for half in halves)
        seen.unseen = unseen
        return seen

    @property
    def given_paths(self) -> float:
        """How many samples its draws are evidence of, at the most."""
        return self.flows.given_paths

    def __bool__(self) -> bool:
        return bool(self.flows.mean.size or self.parameters or self.prices)

    @property
    def parameter_names(self) -> list[str]:
        """A head curve with a covariance has several parameters, which are numbered from the second on."""
        links = self._problem.case.links
        heads = [link for link, _ in self._head_terms]
        counts = [heads[:place].count(link) for place, link in enumerate(heads)]
        names = [
            f"{links[link].id} head" + (f" {k + 1}" if k else "")
            for link, k in zip(heads, counts, strict=True)
        ]
        for link, terms, _ in self._factors:
            names.append(f"{links[link].id} {'power' if terms == [POWER_FACTOR] else 'resistance'}")
        return names

    def list_pooled_moves(self) -> Floats:
        """By (move, parameter): unit vectors, in each of which a pool's pumps are all off alike.

        However its pumps share the work, the effect of that is at most the root of the sum of their own effects²,
        by Cauchy and Schwarz. Power is left out, since it moves no water.
        """
        first_of = {
            link: first
            for pool in self._problem.pools
            for own in pool.branches
            for link, first in zip(own, pool.branches[0], strict=True)
        }
        heads = [link for link, _ in self._head_terms]
        keys = [(first_of.get(link, link), heads[:place].count(link)) for place, link in enumerate(heads)]
        keys += [
            (first_of.get(link, link), -1 - (terms == [POWER_FACTOR])) for link, terms, _ in self._factors
        ]
        moves = np.array([[key == own for own in keys] for key in dict.fromkeys(keys) if key[1] != -2], float)
        return np.asarray(
            moves / np.sqrt(moves.sum(axis=1, keepdims=True)) if len(moves) else np.zeros((0, len(keys)))
        )

    def place_flows(self, paths_m3h: Floats) -> Floats:
        """By (scenario, flow, step): all the flows, given paths of the random ones."""
        problem = self._problem
        count = len(paths_m3h)
        flow_m3h = np.repeat(problem.flow_m3h[None], count, axis=0)
        flow_m3h[:, self.random_rows] = paths_m3h.reshape(
            count, len(self.random_rows), problem.case.horizon.steps
        )
        return flow_m3h

    def place_parameters(self, normals: Floats) -> Floats:
        """By (scenario, link, term): the links' laws, given standard normal parameters."""
        loss_terms = np.repeat(
            self._problem.network.loss_terms[None], len(normals) if self.parameters else 1, axis=0
        )
        columns = iter(normals.T)
        for link, change in self._head_terms:
            loss_terms[:, link, [OFFSET, LINEAR, QUADRATIC]] += np.outer(next(columns), change)
        # A head curve never turns upwards, nor goes flat, which would leave its flow undefined. A draw that comes near
        # that is cut back as a whole, so that the curve still passes where it is known best.
        nominal = self._problem.network.loss_terms
        for link in {link for link, _ in self._head_terms if nominal[link, QUADRATIC] > 0}:
            lost = 1 - loss_terms[:, link, QUADRATIC] / nominal[link, QUADRATIC]
            rows = lost > MAX_FLATTENING
            cut = (MAX_FLATTENING / lost[rows])[:, None]
            loss_terms[rows, link] = nominal[link] + cut * (loss_terms[rows, link] - nominal[link])
        loss_terms[:, :, QUADRATIC] = np.maximum(loss_terms[:, :, QUADRATIC], 0)
        for link, terms, relative_sd in self._factors:
            log_sd = np.sqrt(np.log1p(relative_sd**2))
            loss_terms[:, link, terms] *= np.exp(log_sd * next(columns) - log_sd**2 / 2)[:, None]
        return loss_terms

    def scenarios(self, paths_m3h: Floats, normals: Floats) -> Scenarios:
        """The scenarios for given paths of the random flows and given standard normal parameters."""
        return Scenarios(self.place_flows(paths_m3h), self.place_parameters(normals))

    def draw(self, count: int, rng: np.random.Generator, first: int = 0) -> Scenarios:
        """`first` is the number of the first of them, within one validation."""
        drawn = self.scenarios(self.flows.paths(count, rng), rng.standard_normal((count, self.parameters)))
        if self.prices is None:
            return drawn
        return replace(drawn, price_error_per_kwh=self.prices.paths(count, rng) - self.prices.mean)

    @property
    def batch_size(self) -> int:
        """How many scenarios to hold at once."""
        problem = self._problem
        if problem.case.epanet:
            return EPANET_BATCH
        by_step = len(problem.flow_m3h) + problem.network.tanks + len(problem.stated_limits)
        numbers = problem.steps * by_step + problem.network.loss_terms.size
        return int(np.clip(2_000_000 // numbers, 50, 250 if problem.case.extended_period else 5_000))
