"""No bound may exceed what any enumerated schedule still has to pay, from any point on its way."""

from functools import partial

import numpy as np
import pytest
from networks import all_schedules, chain, random_case, with_extras

import stochopt
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.enclosure import enclose
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.aggregation import AggregationBound
from stochopt.solvers.bnb.bounds.lagrangian import Decomposition, Grids
from stochopt.solvers.bnb.bounds.pair_paths import list_pairs
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones
from stochopt.solvers.bnb.bounds.refinement import LagrangianBounds
from stochopt.solvers.tree.automata import JointDiscreteState
from stochopt.solvers.tree.tree import Tree
from stochopt.solvers.tree.water_values import WaterValues, compute_water_values


def assert_valid(tree, bounds):
    """Every node's cost plus bound is at most its cheapest completion, found by expanding the whole tree."""
    layers = [tree.root()]
    for step in range(tree.problem.steps):
        layers.append(tree.expand(step, layers[-1], lambda nodes: nodes))
        if not layers[-1].size:
            return
    cheapest = layers[-1].cost
    for boundary in range(tree.problem.steps, -1, -1):
        nodes = layers[boundary]
        for bound in bounds:
            assert (nodes.cost + bound(boundary, nodes) <= cheapest + 1e-6).all()
        if boundary:
            cheapest, children = np.full(layers[boundary - 1].size, np.inf), cheapest
            np.minimum.at(cheapest, nodes.origin[:, 0], children)


@pytest.mark.parametrize("seed", range(40))
def test_the_aggregation_bound_is_valid_at_any_water_value(seed):
    case, rng = random_case(seed, tanks=1 + seed % 2), np.random.default_rng(seed)
    problem = Problem(with_extras(case, rng) if seed % 3 else case)
    values = [
        compute_water_values(problem, Budget()).per_m3,
        rng.normal(0, 0.03, problem.low_m3.shape),
        0 * problem.low_m3,
    ]
    grids = [(2, 1), (7, 3), (30, 8)]
    tree = Tree(problem, Budget())
    remembering = AggregationBound(
        problem, values[0], 20, 4, Budget(), JointDiscreteState(problem, tree.automata, 200)
    )
    assert_valid(
        tree,
        [remembering, *(AggregationBound(problem, v, *grid, Budget()) for v in values for grid in grids)],
    )


@pytest.mark.parametrize("seed", range(40))
def test_the_lagrangian_bound_is_valid_at_any_prices(seed):
    case, rng = random_case(seed, tanks=1 + seed % 4), np.random.default_rng(seed)
    problem = Problem(case)
    tree, priced = Tree(problem, Budget()), PricedZones(problem, 64, Budget())
    values = compute_water_values(problem, Budget())
    first = priced.derive_prices(values)
    shaken = first.from_parts([part + rng.normal(0, 1, part.shape) for part in first.parts])
    grids = Grids(2_048, follow_rules=True, pair_cells=40)
    for pairs in [[], *([pair] for pair in list_pairs(priced, first)[:3])]:
        decomposition = Decomposition(problem, tree.automata, priced, grids, Budget(), pairs)
        ascended = decomposition.ascend(first, 30)
        assert_valid(tree, [decomposition.bound(prices) for prices in (first, shaken, ascended)])
    optimum = min((cost for cost, *_ in all_schedules(case)), default=np.inf)
    other = WaterValues(
        0.8 * values.per_m3,
        [part + rng.normal(0, 1, part.shape) for part in values.per_fill],
        values.licence_per_m3,
    )
    assert max(priced.compute_convex_bound(values), priced.compute_convex_bound(other)) <= optimum + 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_every_refinement_is_valid_on_a_chain_of_stations(seed):
    problem = Problem(chain(seed, tanks=3, steps=5))
    tree = Tree(problem, Budget())
    bounds = LagrangianBounds(problem, tree.automata, compute_water_values(problem, Budget()), Budget())
    assert_valid(tree, [bounds.refine(0) for _ in range(4)])


@pytest.mark.slow
def test_a_pair_raises_the_bound_where_two_tanks_share_a_station():
    problem = Problem(stochopt.generate(3, seed=1, steps=12))
    tree, priced = Tree(problem, Budget()), PricedZones(problem, 256, Budget())
    decompose = partial(Decomposition, problem, tree.automata, priced, Grids(2_048, pair_cells=256), Budget())
    prices = decompose().ascend(priced.derive_prices(compute_water_values(problem, Budget())), 200)
    apart, paired = (
        decompose(pairs).bound(prices)(0, tree.root())[0] for pairs in ([], list_pairs(priced, prices)[:1])
    )
    assert 1.001 * apart < paired < stochopt.solve(problem.case, risk="none", node_limit=20_000).cost


def test_bounds_are_close_enough_to_matter():
    case = next(case for seed in range(99) if len(all_schedules(case := random_case(seed, tanks=2))) > 200)
    problem, (optimum, on, *_) = Problem(case), min(all_schedules(case), key=lambda found: found[0])
    tree, values = Tree(problem, Budget()), compute_water_values(problem, Budget())
    priced = PricedZones(problem, 256, Budget())
    decomposition = Decomposition(problem, tree.automata, priced, Grids(8_192, True), Budget())
    by_prices = decomposition.bound(decomposition.ascend(priced.derive_prices(values), 300))
    by_cells = AggregationBound(problem, values.per_m3, 60, 8, Budget())
    scale = sum(
        abs(p) @ s.power_kw[0]
        for p, s in zip(problem.cost_per_kw, simulate(problem, on | True, details=True).states, strict=True)
    )
    assert max(optimum - bound(0, tree.root())[0] for bound in (by_cells, by_prices)) < 0.1 * scale


@pytest.mark.parametrize("seed", range(20))
def test_enclosures_contain_sampled_states(seed):
    problem, rng = Problem(random_case(seed)), np.random.default_rng(seed)
    network, edges = problem.network, np.linspace(problem.min_m3, problem.max_m3, 5)
    volumes = rng.uniform(problem.min_m3, problem.max_m3, (400, network.tanks))
    heads = network.fixed_heads_m(volumes, problem.source_head_m[1])
    for modes in problem.modes:
        found = enclose(problem, modes, np.array([0, 1]), np.array([edges, edges]))
        box = [np.searchsorted(edges[:, k], volumes[:, k]) - 1 for k in modes.zone.tanks]
        for mode, on in enumerate(modes.settings):
            states = modes.zone.solve(on, heads, problem.injection_m3s[1:2], States.blank(network, 400))
            at, good, inflow = (
                (mode, 1, *box),
                states.faults == 0,
                states.tank_inflow_m3s[:, modes.zone.tanks],
            )
            inflow = np.column_stack([inflow, inflow.sum(axis=1)])
            assert found.possible[at][good].all()
            assert (found.least_inflow_m3s[at] <= inflow + 1e-9).all()
            assert (found.most_inflow_m3s[at] >= inflow - 1e-9).all()
            assert (found.least_power_kw[at] <= states.power_kw + 1e-6)[good].all()
            assert (found.most_power_kw[at] >= states.power_kw - 1e-6)[good].all()
