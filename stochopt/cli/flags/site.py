"""The flags that say what else is behind the pumps' meter."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from formulations.common.errors import InputError
from formulations.common.spelling import parse_constant
from stochopt.cli.flags.groups import Group
from stochopt.cli.flags.logs import sort_by_name

_KEYS = {"generation": "generation_kw", "other-load": "other_load_kw", "export-price": "export_price_per_kwh"}


@dataclass(frozen=True, kw_only=True)
class SiteFlags(Group):
    title = "The rest of the site"
    generation: Annotated[
        str | None, Option(metavar="FILE|KW", help="What the site generates behind the same meter.")
    ] = None
    other_load: Annotated[str | None, Option(metavar="FILE|KW", help="What it takes beside the pumps.")] = (
        None
    )
    export_price: Annotated[
        str | None, Option(metavar="FILE|PRICE", help="What it is paid for a kWh of its surplus.")
    ] = None
    site_column: Annotated[
        list[str] | None,
        Option(
            metavar="FLAG=NAME", help="The column of one of those files, as in generation=PV; repeatable."
        ),
    ] = None

    def _sort_site(self) -> tuple[dict[str, float], dict[str, Path]]:
        """The constants by their keys, and the files by their flags."""
        constants, files = {}, {}
        for flag, key in _KEYS.items():
            if (text := getattr(self, flag.replace("-", "_"))) is not None:
                if (constant := parse_constant(text)) is not None:
                    constants[key] = constant
                else:
                    files[flag] = Path(text)
        return constants, files

    @property
    def site_files(self) -> list[Path]:
        return list(self._sort_site()[1].values())

    def change_site(self, case: Any) -> Any:
        constants = self._sort_site()[0]
        return case.changed(tariff=case.tariff.changed(**constants)) if constants else case

    def read_site(self, reading: dict[str, Any], price_layout: dict[str, Any]) -> dict[str, Any]:
        """The keyword `site`, if a file is given. One of prices has the unit and zone of --prices."""
        from stochopt.io.series import read_power, read_prices

        files = self._sort_site()[1]
        columns = sort_by_name(self.site_column, "--site-column", "generation=PV")
        if unused := columns.keys() - files.keys():
            raise InputError(f"--site-column {unused.pop()}: that names no file of {', '.join(_KEYS)}")
        layout = {key: value for key, value in price_layout.items() if key != "column"}
        site = {
            _KEYS[flag]: read_prices(path, columns.get(flag), **layout, **reading)
            if flag == "export-price"
            else read_power(path, columns.get(flag), **reading)
            for flag, path in files.items()
        }
        return {"site": site} if site else {}
