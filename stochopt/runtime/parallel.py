"""Where independent pieces of work run: here, in several jobs by joblib, or on a Dask cluster.

Each piece carries its own seed, so a result does not depend on the place, the order, or a piece being run again.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed

from formulations.common.errors import InputError
from stochopt._version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_S = 20
MAX_JOBS_A_CORE = 32

_place: ContextVar[Any] = ContextVar("place", default=None)
"""None, a number of jobs, or a Dask client."""


@contextmanager
def _connect_client(address: str) -> Iterator[Any]:
    def installed_version() -> str:
        """Being local it is sent whole, and so also runs where stochopt is missing."""
        from importlib import import_module, util

        return str(import_module("stochopt").__version__) if util.find_spec("stochopt") else "missing"

    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask; install it with pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_S)
        except TimeoutError:
            raise InputError(
                f"the cluster at {address} has no workers; start one with `dask worker`"
            ) from None
        for worker, version in client.run(installed_version).items():
            if version != __version__:
                raise InputError(f"the worker {worker} has stochopt {version}; install {__version__} there")
        yield client


@contextmanager
def workers(place: int | str | None) -> Iterator[None]:
    """Spread work over several jobs or a cluster, within a `with` block.

    It applies to suites, Monte Carlo batches and the controllers of a backtest. Results do not depend on it.

    Args:
        place: A number of jobs, the address of a Dask scheduler, or None for this process.

    Raises:
        InputError: If the cluster cannot be used.
    """
    if isinstance(place, str):
        with _connect_client(place) as client, _work_at(client):
            yield
    elif isinstance(place, Integral) and place > (most := MAX_JOBS_A_CORE * cpu_count()):
        raise InputError(f"{place:,} jobs are too many for {cpu_count()} cores; give at most {most}")
    elif place is None or (isinstance(place, Integral) and place >= 1):
        with _work_at(place):
            yield
    else:
        raise InputError(f"give a number of jobs, 1 or more, or a cluster's address (found {place!r})")


@contextmanager
def _work_at(place: Any) -> Iterator[None]:
    token = _place.set(place)
    try:
        yield
    finally:
        _place.reset(token)


def runs_here() -> bool:
    """Whether pieces run one by one in this process, and so may report their progress."""
    return _place.get() in (None, 1)


def describe_workers() -> str:
    """Where the work runs, in words."""
    place = _place.get() or 1
    return f"{place} job(s)" if isinstance(place, Integral) else "cluster"


def map_as_finished(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    threads: bool = False,
    if_lost: Callable[[Item], Result] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Each item's index and result. `if_lost` stands in for work that takes down one worker after another."""
    if runs_here():
        yield from enumerate(map(work, items))
    elif isinstance(place := _place.get(), Integral):
        yield from _map_in_jobs(work, items, int(place), threads)
    else:
        yield from _map_on_cluster(work, items, place, if_lost)


def _map_in_jobs(
    work: Callable[[Item], Result], items: Sequence[Item], jobs: int, threads: bool
) -> Iterator[tuple[int, Result]]:
    run = Parallel(
        min(jobs, max(len(items), cpu_count(), 2)),
        prefer="threads" if threads else "processes",
        return_as="generator_unordered",
        batch_size=1,
    )
    try:
        yield from run(delayed(lambda index, item: (index, work(item)))(*pair) for pair in enumerate(items))
    except BrokenExecutor:
        raise InputError("a job was killed, perhaps for lack of memory; use fewer jobs") from None


def _map_on_cluster(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    client: Any,
    if_lost: Callable[[Item], Result] | None,
) -> Iterator[tuple[int, Result]]:
    from distributed import KilledWorker, as_completed

    try:
        futures = {future: index for index, future in enumerate(client.map(work, items, pure=False))}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except KilledWorker:
                if if_lost is None:
                    raise InputError(
                        "the cluster lost one worker after another on the same piece of work"
                    ) from None
                yield futures[future], if_lost(items[futures[future]])
    except Exception as error:  # Dask has several errors for it
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise InputError("the connection to the cluster's scheduler was lost; start it again") from None


def map_in_order(
    work: Callable[[Item], Result], items: Sequence[Item], threads: bool = False
) -> list[Result]:
    """Each item's result, in order. `threads` is for work that releases the interpreter lock, and uses all cores."""
    if threads and _place.get() is None:
        from formulations.common.compiled import map_in_parallel

        return map_in_parallel(work, items)
    found = dict(map_as_finished(work, items, threads))
    return [found[index] for index in range(len(items))]
