"""What a reader sees of the risk in a Pyomo model, and may change there: alpha, deviations, margins and the cost."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import SumExpression
from scipy.special import ndtri

from formulations.common.arrays import Floats
from formulations.common.errors import InputError

REPLACED_NOTE = (
    "The objective is no longer the case's cost plus further terms, so `cost` is the case's alone."
)


def read_values(parameter: Any) -> Floats:
    """In the order of its index."""
    values = np.array([pyo.value(parameter[index]) for index in parameter.index_set()], float)
    if not np.isfinite(values).all():
        raise InputError(f"{parameter.name} should hold finite numbers")
    return values


def write_values(parameter: Any, values: Floats) -> None:
    for index, value in zip(parameter.index_set(), np.ravel(values).tolist(), strict=True):
        parameter[index] = value


def make_parameter(*indices: Any, doc: str) -> Any:
    return pyo.Param(*indices, initialize=0.0, mutable=True, within=pyo.Reals, doc=doc)


def add_alpha(model: Any, alpha: float, mutable: bool = True) -> None:
    model.alpha = pyo.Param(
        initialize=alpha, mutable=mutable, doc="the probability of the chance constraints"
    )


class StatedMargins:
    """A parameter of margins, and one of the standard deviations that they rest on.

    The first has the second's index, and perhaps a side. A margin that the reader has changed stays as it is, and the
    others go with their deviations.
    """

    def __init__(self, margin: Any, first_margins: Floats, sd: Any, first_sd: Floats) -> None:
        self._margin = margin
        self._sd = sd
        write_values(sd, first_sd)
        write_values(margin, first_margins)
        self._first_sd = read_values(sd)
        self._written = read_values(margin)
        self._pinned = np.zeros(len(self._written), bool)

    @property
    def is_pinned(self) -> bool:
        """Whether the reader has set any margin."""
        self._pinned |= read_values(self._margin) != self._written
        return bool(self._pinned.any())

    @property
    def sd_ratios(self) -> Floats:
        """Each deviation over its first value, or 1 where that was zero."""
        if ((sd := read_values(self._sd)) < 0).any():
            raise InputError(f"{self._sd.name} should not be negative")
        return np.divide(sd, self._first_sd, out=np.ones_like(sd), where=self._first_sd > 0)

    @property
    def is_rescaled(self) -> bool:
        return bool((read_values(self._sd) != self._first_sd).any())

    def rescale(self, margins: Floats, probability: float) -> Floats:
        """Margins for the deviations as they now stand. Where there was none, the normal quantile serves."""
        added = ndtri(probability) * read_values(self._sd) * (self._first_sd == 0)
        scaled = (
            margins.reshape(len(added), margins.size // max(len(added), 1)) * self.sd_ratios[:, None]
            + added[:, None]
        )
        return np.asarray(scaled.reshape(margins.shape))

    def write(self, margins: Floats) -> Floats:
        """Put in those margins, but for the reader's own. Returns what the model then holds, in the same shape."""
        kept = read_values(self._margin) if self.is_pinned else 0
        self._written = np.where(self._pinned, kept, margins.ravel())
        write_values(self._margin, self._written)
        return self._written.reshape(margins.shape)

    def update(self, margins: Floats, probability: float) -> Floats:
        return self.write(self.rescale(margins, probability))


class AddedCost:
    """The terms that a reader has added to the objective that a model was built with."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._objective = next(model.component_data_objects(pyo.Objective, active=True))
        # `objective.expr += term` changes a named expression in place, if that is all that the objective holds.
        self._roots = [self._objective, self._objective.expr]
        self._own = list(self._list_terms(self._objective))

    def _list_terms(self, expression: Any) -> Iterator[Any]:
        is_root = isinstance(expression, NamedExpressionData) and any(
            expression is root for root in self._roots
        )
        if is_root or isinstance(expression, SumExpression):
            for part in expression.args:
                yield from self._list_terms(part)
        else:
            yield expression

    def find(self) -> Any:
        """Their sum, or None if the objective has been replaced."""
        objective = next(self._model.component_data_objects(pyo.Objective, active=True))
        own = Counter(id(term) for term in self._own if not isinstance(term, float | int))
        added = [-float(sum(term for term in self._own if isinstance(term, float | int)))]
        for term in self._list_terms(objective.expr):
            own[id(term)] -= 1
            added += [term] * (own[id(term)] < 0)
        return sum(added) if objective.sense == pyo.minimize and not +own else None
