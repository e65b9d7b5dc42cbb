"""The flags that say where the work runs."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group

Jobs = Annotated[
    int | None, Option(metavar="N", min=1, help="Runs, controllers or batches of samples at once.")
]
Cluster = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run them on the Dask cluster with this scheduler.")
]


def place_work(jobs: int | None, cluster: str | None) -> AbstractContextManager[None]:
    from stochopt.runtime.parallel import workers

    if jobs and cluster is not None:
        raise InputError("give --jobs or --cluster, not both")
    if cluster == "":
        raise InputError("--cluster needs the scheduler's address, such as tcp://head:8786")
    return workers(cluster or jobs)


@dataclass(frozen=True, kw_only=True)
class WorkerFlags(Group):
    title = "Where the work runs"
    jobs: Jobs = None
    cluster: Cluster = None

    def surroundings(self) -> AbstractContextManager[None]:
        return place_work(self.jobs, self.cluster)
