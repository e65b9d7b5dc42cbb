"""A plan of any kind in words and rounded figures, shared by the terminal and the page."""

from dataclasses import replace

from stochopt.evaluation.statistics import LimitCheck, count_fewest_samples
from stochopt.planning.figures import PlanFigures, PlanView
from stochopt.planning.finding import UNPROVED_NOTE
from stochopt.reports.text import format_probability

_MEANING = {
    "optimal": "optimal",
    "feasible": "feasible",
    "infeasible": "infeasible (proved)",
    "no_solution": "no schedule found",
    "does_not_hold": "does not hold",
    "violates_limits": "breaks a limit",
}
_SCOPE_OF_ALPHA = {"individual": "for each limit at each step", "joint": "for all limits and steps together"}


def describe_plan(plan: PlanFigures, own: PlanView) -> PlanView:
    """The kind's own view, with the figures and warnings that all kinds share."""
    by = f", by {plan.solver} in {plan.seconds:.1f} s" if plan.solver else ""
    return replace(
        own,
        figures=[("Status", _MEANING[plan.status] + by), *own.figures, *_list_shared_figures(plan)],
        warnings=[*own.warnings, *_list_shared_warnings(plan, own.headline)],
    )


def _describe_own_limit(check: LimitCheck) -> tuple[str, str]:
    verdict = "yes" if check.holds else "NO"
    return (
        f"{check.id}.{check.limit} at {check.alpha:g}",
        f"{verdict}, {format_probability(check.reliability)}",
    )


def _list_shared_figures(plan: PlanFigures) -> list[tuple[str, str]]:
    money = plan._format_money
    rows = []
    if plan.bound is not None:
        rows.append(
            ("Lower bound", money(plan.bound) + ("" if plan.gap is None else f" (gap {plan.gap:.2%})"))
        )
    if plan.bound_rests_on:
        rows.append(("The proof is for", plan.bound_rests_on))
    if plan.approximate_bound is not None:
        scope = "for the solver's own model and margins" if plan.validation else "for the solver's own model"
        rows.append(("Approximate bound", f"{money(plan.approximate_bound)} ({scope} only)"))
    if gap := plan.sampling_gap:
        rows.append(
            ("Gap by replication", f"{gap.estimate:.2%}, and at most {gap.high:.2%} with 95% confidence")
        )
    if (found := plan.validation) and found._is_by_days:
        share = f"{format_probability(found.joint)} of {found.samples:,} days are in service"
        rows.append((f"Holds at {found.alpha:g}", f"{'yes' if found.holds else 'NO'}: {share}"))
        rows += [("Weakest point", found.weakest)] if found.weakest else []
    elif found:
        cost = found.expected_cost
        rows += [
            (f"Holds at {found.alpha:g}", f"{'yes' if found.holds else 'NO'}, {_SCOPE_OF_ALPHA[found.risk]}"),
            (
                "Individual reliability",
                f"{format_probability(found.individual)} for the weakest limit and step",
            ),
            ("Joint reliability", f"{format_probability(found.joint)} that no limit is crossed at any time"),
            *map(_describe_own_limit, found.own_limits),
            ("Expected cost", f"{money(cost.estimate)} ({cost.low:,.2f} to {cost.high:,.2f})"),
            ("Monte Carlo", f"{found.samples:,} samples, {100 * found.confidence:.4g}% intervals"),
        ]
        if tail := found.cost_cvar:
            rows.insert(-1, ("CVaR of cost", f"{money(tail.estimate)} ({tail.low:,.2f} to {tail.high:,.2f})"))
        if found.weakest:
            rows.append(("Weakest point", found.weakest))
    return rows


def _list_shared_warnings(plan: PlanFigures, headline: str | None) -> list[str]:
    warnings = []
    if plan.diagnosis:
        warnings.append(plan.diagnosis.message)
    if (
        plan.status == "no_solution"
        and not (headline or (plan.diagnosis and plan.case.kind == "model"))
        and UNPROVED_NOTE not in plan.notes
    ):
        warnings.append(
            "Nothing was found, and nothing was proved. Raise the time or node limit, or try another solver."
        )
    if plan.validation and plan.validation.reliability.low < plan.validation.alpha:
        reached = format_probability(plan.validation.reliability)
        what = "operation" if plan.validation._is_by_days else "schedule"
        warnings.append(f"This {what} does NOT hold at {plan.validation.alpha:g}: it reaches {reached}.")
    fewest = count_fewest_samples(plan.validation.alpha) if plan.validation else 0
    if plan.validation and plan.validation.samples < fewest and not plan.validation._is_by_days:
        warnings.append(
            f"It was judged on {plan.validation.samples} of the given paths, and it takes {fewest:,} to show that "
            f"alpha. Margins take as many again, so give {2 * fewest:,} paths or more, or else a history."
        )
    for check in plan.validation.own_limits if plan.validation else ():
        if not check.holds:
            reached = format_probability(check.reliability)
            warnings.append(
                f"{check.id}.{check.limit} does NOT hold at {check.alpha:g}: it reaches {reached}."
            )
    if plan.validation and (share := plan.validation.unsolved_share):
        warnings.append(
            f"The model's equations cannot be solved for {100 * share:.3g}% of the samples. Those count as crossing "
            "every limit, and are left out of the expected cost."
        )
    if plan.validation and (share := plan.validation.hydraulic_fault_share):
        warnings.append(
            f"{share:.2%} of the samples break a flow or pressure limit at some time. "
            "Alpha covers the limits that were stated, and an .inp file's rule of service."
        )
    return warnings
