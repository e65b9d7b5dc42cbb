"""A user's model as symbolic equations, in its variables z and its random values p.

    minimise  cost(z, p̄)   subject to   F(z, p) = 0   and   P(slack_i(z, p) ≥ 0) ≥ α  for each chance constraint i

The equalities that hold a state fix the states, given the decisions and p. Every other limit is kept at the mean, p̄.
"""

import graphlib
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError, join_first_few
from formulations.common.risk import Limit
from formulations.common.symbolic import JUMPS, Translator
from formulations.model.laws import join_laws

if TYPE_CHECKING:
    from formulations.model.case import Model

SIDES = ("lower", "upper")
MAX_STATES = 20_000


class RowLabel(NamedTuple):
    """An equality, or one side of an inequality or of a variable's bounds."""

    source: Any
    side: str
    """One of SIDES, or "equal"."""
    named: str | None = None
    """For a chance constraint: the name that it goes by in `risk.limits` and for margin rules."""

    @property
    def limit(self) -> Limit:
        return Limit(str(self.named), self.side)

    @property
    def label(self) -> str:
        is_range = self.side != "equal" and self.source.lower is not None and self.source.upper is not None
        is_one_sided = self.source.ctype is pyo.Constraint and not is_range
        return str(self.source.name) if is_one_sided else f"{self.source.name}, {self.side}"


def express_slack(source: Any, side: str) -> Any:
    """By how much a constraint or a variable keeps one of its limits, as a Pyomo expression."""
    low, body, high = (
        (source.lower, source, source.upper) if source.ctype is pyo.Var else source.to_bounded_expression()
    )
    return high - body if side == "upper" else body - low


def list_members(component: Any) -> list[Any]:
    if not component.is_indexed():
        return [component]
    is_dense = component.ctype is pyo.Param and component.index_set().isfinite()
    return [component[index] for index in (component.index_set() if is_dense else component.keys())]


def _find(model: Any, name: str, role: str, *kinds: Any) -> list[Any]:
    try:
        component = model.find_component(name)
    except (ValueError, OSError):  # not a name at all
        component = None
    if component is None or getattr(component, "ctype", None) not in kinds:
        known = join_first_few((part.name for part in model.component_objects(kinds)), 12) or "none"
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{role}: the model has no {wanted} {name!r}; it has {known}")
    if role == "random" and not component.parent_component().mutable:
        raise InputError(
            f"the random parameter {name} is not mutable; declare it with Param(..., mutable=True)"
        )
    return list_members(component)


def list_entries(matrix: Any) -> Any:
    """Those that can differ from zero, as a column."""
    return casadi.reshape(matrix.nz[:], matrix.nnz(), 1)


def _mark(sparsity: Any) -> sparse.csr_array:
    return sparse.csr_array((np.ones(sparsity.nnz()), sparsity.get_triplet()), shape=sparsity.shape)


class Equations:
    """The rows are the equalities' residuals and the inequalities' slacks. Simple bounds stand apart."""

    def __init__(self, case: "Model", left_out: Any = None) -> None:
        """The block `left_out` only restates the chance constraints."""
        self.model = model = case.pyomo_model
        entries = {name: _find(model, name, "random", pyo.Param) for names in case.random for name in names}
        self.laws, self.parameters = join_laws(case.random, entries)
        if len(set(map(id, self.parameters))) < len(self.parameters):
            raise InputError("random: a parameter has two laws; give it one")
        self.mean = np.concatenate([np.empty(0), *(law.mean for law in self.laws)])
        self._symbols = {
            id(entry): casadi.SX.sym(f"p_{place}") for place, entry in enumerate(self.parameters)
        }
        self.p = casadi.vertcat(casadi.SX(0, 1), *self._symbols.values())
        self._random = set(self._symbols)
        self.variables: list[Any] = []
        self._translate = Translator(self._find_symbol)
        states, adaptive = (
            [member for name in getattr(case, role) for member in _find(model, name, role, pyo.Var)]
            for role in ("states", "adaptive")
        )
        chance = {
            id(member): name
            for name in case.chance
            for member in _find(model, name, "chance", pyo.Constraint, pyo.Var)
        }
        self._read_objective()
        self._read_rows(chance, set(map(id, adaptive)), left_out)
        self.z = casadi.vertcat(casadi.SX(0, 1), *self.list_symbols(self.variables))
        self.is_state, self.is_adaptive = (
            np.isin(list(map(id, self.variables)), list(map(id, named))) for named in (states, adaptive)
        )
        self.is_integer = np.array([variable.is_integer() for variable in self.variables], bool)
        self.is_equality = np.array([row.side == "equal" for row in self.rows], bool)
        self.values = casadi.vertcat(casadi.SX(0, 1), *self.expressions)
        self._holds = _mark(casadi.jacobian_sparsity(self.values, self.z))
        self._holds_random = _mark(casadi.jacobian_sparsity(self.values, self.p)).sum(axis=1) > 0
        self._check_roles()
        for row in np.flatnonzero(self._mark_rows_with(self.is_adaptive) & ~self.is_equality):
            own = self.rows[row]
            self.rows[row] = own._replace(named=own.named or own.source.parent_component().name)
        self.chance = np.flatnonzero([bool(row.named) for row in self.rows])
        self.state_rows = np.flatnonzero(self.is_equality & self._mark_rows_with(self.is_state))
        self.blocks = self._order_states()

    def _find_symbol(self, leaf: Any) -> Any:
        if leaf.is_variable_type() and id(leaf) not in self._symbols:
            self._symbols[id(leaf)] = casadi.SX.sym(f"z_{len(self.variables)}")
            self.variables.append(leaf)
        return self._symbols.get(id(leaf))

    def list_symbols(self, leaves: list[Any]) -> list[Any]:
        return [self._symbols[id(leaf)] for leaf in leaves]

    def _read_objective(self) -> None:
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the model should have one active objective (found {len(objectives)})")
        self.sense = int(objectives[0].sense)
        self.cost = self.sense * self._translate(objectives[0].expr)

    def _list_constraints(self, left_out: Any) -> Iterator[Any]:
        for part in self.model.component_objects(active=True):
            if part.ctype.__name__ in (
                "SOSConstraint",
                "LogicalConstraint",
                "Disjunction",
                "Complementarity",
            ):
                raise InputError(
                    f"{part.name} is a {part.ctype.__name__}; transform it into constraints first"
                )
        for constraint in self.model.component_data_objects(pyo.Constraint, active=True):
            if left_out is None or not constraint.name.startswith(f"{left_out.name}."):
                yield constraint

    def _read_rows(self, chance: dict[int, str], adaptive: set[int], left_out: Any) -> None:
        self.rows: list[RowLabel] = []
        self.expressions: list[Any] = []

        def add(source: Any, side: str) -> None:
            self.rows.append(RowLabel(source, side, chance.get(id(source))))
            self.expressions.append(self._translate(express_slack(source, side)))

        for constraint in self._list_constraints(left_out):
            if constraint.equality and id(constraint) in chance:
                raise InputError(f"chance: {constraint.name} is an equality; name inequalities only")
            for side, end in zip(SIDES, constraint.to_bounded_expression()[::2], strict=True):
                if (
                    end is not None
                    and not (constraint.equality and side == "upper")
                    and not self._is_endless(end)
                ):
                    add(constraint, "equal" if constraint.equality else side)
        self.bounds = np.tile([[-np.inf], [np.inf]], len(self.variables))
        rank = {id(member): place for place, member in enumerate(self.model.component_data_objects(pyo.Var))}
        self.model_order = np.argsort(
            [rank.get(id(variable), len(rank)) for variable in self.variables], kind="stable"
        )
        """The variables as the model declares them, which is not the order in which its equations name them."""
        for column in self.model_order:
            variable = self.variables[column]
            for place, end in enumerate((variable.lower, variable.upper)):
                if end is not None and not self._is_endless(end):
                    is_random = self._is_random(end)
                    self.bounds[place, column] = self.bounds[place, column] if is_random else pyo.value(end)
                    if is_random or id(variable) in chance or id(variable) in adaptive:
                        add(variable, SIDES[place])
        if unused := set(chance.values()) - {row.named for row in self.rows}:
            raise InputError(f"chance: {min(unused)} has no active inequality and no bound")

    def _is_random(self, end: Any) -> bool:
        return not isinstance(end, float | int) and any(
            id(p) in self._random for p in identify_mutable_parameters(end)
        )

    def _is_endless(self, end: Any) -> bool:
        return isinstance(end, float) and np.isinf(end)

    def _mark_rows_with(self, variables: Bools) -> Bools:
        return np.asarray(self._holds @ variables.astype(float) > 0)

    def _name_variables(self, columns: Any) -> str:
        return join_first_few((self.variables[column].name for column in np.flatnonzero(columns)), 4)

    def _check_roles(self) -> None:
        if (both := self.is_state & self.is_adaptive).any():
            raise InputError(f"{self._name_variables(both)} cannot be both a state and adaptive")
        if (whole := self.is_integer & self.is_responsive).any():
            raise InputError(
                f"{self._name_variables(whole)}: a state or an adaptive decision cannot be an integer"
            )
        if self.is_state.sum() > MAX_STATES:
            raise InputError(f"the model has {self.is_state.sum():,} states, and the limit is {MAX_STATES:,}")
        if (rigid := self.is_equality & self._holds_random & ~self._mark_rows_with(self.is_responsive)).any():
            raise InputError(
                f"the equality {self.rows[rigid.argmax()].label} holds a random parameter but no state, so it cannot "
                "hold for every outcome; name the variable that it fixes in states"
            )
        if self.is_adaptive.any() and not self.has_cones:
            raise InputError(
                "adaptive needs a model that is linear in its variables and in its random values, "
                "and no random coefficient on a state or an adaptive decision"
            )

    def _order_states(self) -> list[tuple[Ints, Ints]]:
        """The rows and the states of each group that must be solved together, each group after those that it needs."""
        states = np.flatnonzero(self.is_state)
        holds = self._holds[self.state_rows][:, states]
        fixed = maximum_bipartite_matching(holds, "column") if holds.nnz else np.empty(0, int)
        if free := np.setdiff1d(states, states[fixed[fixed >= 0]]).tolist():
            names = join_first_few((self.variables[column].name for column in free), 4)
            raise InputError(
                f"the equalities do not fix the states: {(fixed >= 0).sum()} of them serve {len(states)} states, and "
                f"none is left for {names}; add an equality or an initial value, or name fewer states"
            )
        if (fixed < 0).any():
            surplus = self.rows[self.state_rows[(fixed < 0).argmax()]].label
            raise InputError(
                f"{len(fixed)} equalities hold the {len(states)} states, so not all can hold for every outcome, "
                f"such as {surplus}; write the surplus as inequalities, or name more states"
            )
        needs = holds[:, fixed].tocoo()
        count, group = connected_components(needs, connection="strong") if len(states) else (0, fixed)
        order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(dict.fromkeys(range(count), ()))
        for user, used in zip(group[needs.row].tolist(), group[needs.col].tolist(), strict=True):
            order.add(user, *[used] * (used != user))
        members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        return [(self.state_rows[members[k]], states[fixed[members[k]]]) for k in order.static_order()]

    @property
    def is_responsive(self) -> Bools:
        """By variable: whether its value may differ from outcome to outcome."""
        return self.is_state | self.is_adaptive

    @property
    def limits_at_the_mean(self) -> list[str]:
        """The constraints and bounds that depend on the outcome, but are no chance constraints."""
        varies = (self._holds_random | self._mark_rows_with(self.is_responsive)) & ~self.is_equality
        sources = [
            row.source for row, counts in zip(self.rows, varies, strict=True) if counts and not row.named
        ]
        counted = {id(self.rows[row].source) for row in self.chance}
        bounded = np.flatnonzero(self.is_state & np.isfinite(self.bounds).any(axis=0))
        sources += [self.variables[column] for column in bounded if id(self.variables[column]) not in counted]
        return list(dict.fromkeys(source.parent_component().name for source in sources))

    @property
    def needs_responses(self) -> bool:
        """Whether an equality is kept for every outcome by adaptive decisions alone."""
        return bool((self.is_equality & self._holds_random & ~self._mark_rows_with(self.is_state)).any())

    @property
    def kinks(self) -> set[str]:
        """The functions of variables that are not smooth."""
        return {name for name, of_variables in self._translate.kinks if of_variables}

    @property
    def has_jumps(self) -> bool:
        return any(name in JUMPS for name, _ in self._translate.kinks)

    @cached_property
    def jacobians(self) -> tuple[Any, Any]:
        """Of the rows, by z and by p."""
        return casadi.jacobian(self.values, self.z), casadi.jacobian(self.values, self.p)

    @cached_property
    def _linearisation(self) -> Any:
        outputs = [self.values, *self.jacobians, self.cost, casadi.gradient(self.cost, self.z)]
        return casadi.Function("linearisation", [self.z, self.p], outputs)

    def linearise(self, point: Floats) -> "Linearisation":
        values, by_z, by_p, cost, gradient = self._linearisation(point, self.mean)
        by_z, by_p = (sparse.csr_array(matrix.sparse()) for matrix in (by_z, by_p))
        return Linearisation(values.full().ravel(), by_z, by_p, float(cost), gradient.full().ravel())

    @cached_property
    def is_linear(self) -> bool:
        """In the variables."""
        slopes = casadi.vertcat(list_entries(self.jacobians[0]), casadi.gradient(self.cost, self.z))
        return not (self.kinks or casadi.depends_on(slopes, self.z))

    @cached_property
    def multiplied(self) -> Bools:
        """By variable: whether it changes the effect of a random value on some row."""
        return np.asarray(
            _mark(casadi.jacobian_sparsity(list_entries(self.jacobians[1]), self.z)).sum(axis=0) > 0
        )

    @cached_property
    def has_cones(self) -> bool:
        """Whether each slack's error is linear in the random values, with weights that are affine in the decisions."""
        return (
            self.is_linear
            and not (self.has_jumps or casadi.depends_on(self.jacobians[1], self.p))
            and not (self.multiplied & self.is_responsive).any()
        )

    @property
    def needs_cones(self) -> bool:
        """Whether some of those weights change with the decisions, so that no constant margin is exact."""
        return self.has_cones and bool(self.multiplied.any())

    def name_block(self, block: int) -> str:
        """The label of the first of the equalities that are solved together."""
        return self.rows[int(self.blocks[block][0][0])].label

    def guess_point(self) -> Floats:
        """The variables' values. One without any is in the middle of its bounds, or as near to 1 as they allow."""
        low, high = self.bounds
        is_boxed = np.isfinite(self.bounds).all(axis=0)
        middle = np.where(is_boxed, np.where(is_boxed, self.bounds, 0).mean(axis=0), np.clip(1.0, low, high))
        given = np.array([variable.value for variable in self.variables], float)
        return np.where(np.isnan(given), middle, given)


class Linearisation(NamedTuple):
    """The rows and the cost at a point and the mean, with their derivatives."""

    values: Floats
    by_z: sparse.csr_array
    by_p: sparse.csr_array
    cost: float
    gradient: Floats
