"""What every result has: notes, a summary and a card. One that can be saved declares its files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

from formulations.common.display import render_card
from stochopt.io.files import check_output_folder
from stochopt.io.outputs import write_outputs
from stochopt.reports.files import encode_files

Files = Mapping[str, Callable[[Any], object]]
"""By name, the summary first: what gives each file's contents from the result, as `encode_files` takes them."""


class Result(ABC):
    """The base of all that the public functions return."""

    notes: tuple[str, ...]

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""

    @abstractmethod
    def _make_card(self) -> dict[str, Any]:
        """The arguments of `render_card`, but for the notes."""

    def _repr_html_(self) -> str:
        return render_card(**self._make_card(), notes=self.notes)


class SavedResult(Result):
    """A result that has files."""

    _files: ClassVar[Files]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files that the command line writes with `out`.

        Args:
            folder: Where to write. It is made if need be.
        """
        self._write(folder, self._files)

    def _write(self, folder: str | PathLike[str], files: Files) -> None:
        write_outputs(Path(folder), encode_files(self, files), files, summary=next(iter(files)))

    @classmethod
    def _check_folder(cls, folder: Path | None, inputs: Iterable[Path | None]) -> None:
        """Fail before the work, if the result could not be saved there or would replace an input."""
        if folder is not None:
            check_output_folder(folder, cls._files, filter(None, inputs))
