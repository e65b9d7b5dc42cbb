"""Costs and breaches sample by sample, for the results whose entries have met the same samples."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from formulations.common.errors import InputError
from stochopt.evaluation.statistics import Validation, estimate_mean


class BySample:
    """An entry that has run on fewer samples has no value in the later rows."""

    def _list_validations(self) -> Mapping[str, Validation | None]:
        raise NotImplementedError

    def _find_sampled(self) -> dict[str, Validation]:
        return {name: one for name, one in self._list_validations().items() if one and len(one._costs)}

    def _tabulate_samples(self, key: str, dtype: Any) -> pd.DataFrame:
        if not (sampled := self._find_sampled()):
            raise InputError("this result has no samples; it needs something uncertain, and a risk")
        columns = {name: pd.Series(getattr(one, key)) for name, one in sampled.items()}
        is_ragged = len(set(map(len, columns.values()))) > 1
        table = pd.DataFrame({name: one.astype(dtype) if is_ragged else one for name, one in columns.items()})
        return table.rename_axis("sample")

    @property
    def costs(self) -> pd.DataFrame:
        """The cost of each sample, with a row a sample and a column a controller or plan."""
        return self._tabulate_samples("_costs", "float")

    @property
    def breaches(self) -> pd.DataFrame:
        """Likewise, whether the sample crosses a limit that the case's alpha covers."""
        return self._tabulate_samples("_breaches", "boolean")

    @property
    def differences(self) -> pd.DataFrame:
        """A row a pair: the first's mean cost and share of breaches less the second's, with paired 95% intervals."""
        rows = []
        for (first, one), (second, other) in itertools.combinations(self._find_sampled().items(), 2):
            both = slice(min(len(one._costs), len(other._costs)))
            row = {"first": first, "second": second, "samples": both.stop}
            for name, paired in (
                ("cost", one._costs[both] - other._costs[both]),
                ("breaches", 1.0 * one._breaches[both] - other._breaches[both]),
            ):
                found = asdict(estimate_mean(paired, given_paths=min(one._given_paths, other._given_paths)))
                row |= {name if key == "estimate" else f"{name}_{key}": found[key] for key in found}
            rows.append(row)
        return pd.DataFrame(rows, columns=None if rows else ["first", "second"]).set_index(
            ["first", "second"]
        )


SAMPLE_FILES: dict[str, Callable[[Any], object]] = {
    "costs.csv": lambda found: found.costs if found._find_sampled() else None,
    "breaches.csv": lambda found: found.breaches.astype("Int64") if found._find_sampled() else None,
    "differences.csv": lambda found: found.differences if len(found._find_sampled()) > 1 else None,
}
