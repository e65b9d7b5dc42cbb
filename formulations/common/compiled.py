"""Compiling kernels, running them on several cores, and keeping compilation out of timings.

A kernel calls only kernels of its own file: Numba's cache notices edits to that file alone.
"""

import os
import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import joblib
import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

CORES: int = min(joblib.cpu_count(), 8)


def _forgive_faults(use_cache: Callable[..., Any]) -> Callable[..., Any]:
    """A full disk or a damaged file only means that a kernel is compiled again. Numba has no option for that."""

    def try_cache(*arguments: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return use_cache(*arguments)
        return None

    return try_cache


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the interpreter lock while running."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no folder is writable, so each process compiles for itself
        return cast(Function, numba.njit(**options)(function))
    if store := getattr(compiled, "_cache", None):
        store.load_overload = _forgive_faults(store.load_overload)
        store.save_overload = _forgive_faults(store.save_overload)
    return cast(Function, compiled)


def inner_loop(function: Function) -> Function:
    """A part of a kernel that makes no arrays. It then needs no reference counts, which would take most of its time."""
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


def inlined(function: Function) -> Function:
    """A part of a kernel that is too small to be worth a call."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


@cache
def _get_threads(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits its parent's pool without the threads."""
    return ThreadPoolExecutor(CORES)


def map_in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map `work` over `items` on all cores, in order. `work` must not call this function again."""
    listed = list(items)
    return list(map(work, listed) if len(listed) < 2 else _get_threads(os.getpid()).map(work, listed))


class _Compilation(event.Listener):  # type: ignore[misc]
    """Adds up the time spent compiling. Loading a cached kernel is not compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.announce: Callable[[], None] | None = None
        self._depth = 0
        self._began = 0.0

    def on_start(self, _: object) -> None:
        if self._depth == 0:
            self._began = time.perf_counter()
            if self.announce:
                self.announce()
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.perf_counter() - self._began


compilation = _Compilation()
event.register("numba:compile", compilation)


def read_clock_s() -> float:
    """A clock that leaves out the time spent compiling."""
    return time.perf_counter() - compilation.seconds
