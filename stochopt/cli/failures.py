"""How a command ends when it fails or is stopped: with one line, an exit code, and an object under --json."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import typer

from formulations.common.errors import InputError
from stochopt.cli.output import json_printed, print_json, tell
from stochopt.runtime.exit_codes import BAD_INPUT, FAULT

INTERRUPTED = 128 + signal.SIGINT
SHOW_TRACEBACK = "STOCHOPT_TRACEBACK"
_STOPPING_SIGNALS = [] if sys.platform == "win32" else [signal.SIGTERM, signal.SIGHUP]
_REPEAT_STOP_S = 0.01


class _Stopped(SystemExit):
    """Unwinds the command, so that its jobs end and its temporary files go. The default action would leave them."""


def _find_earlier(error: BaseException | None, *kinds: type[BaseException]) -> BaseException | None:
    """The error, or one that was being handled when it arose, if it is of those kinds."""
    while error is not None and not isinstance(error, kinds):
        error = error.__context__
    return error


def _is_within_llvm(frame: FrameType | None) -> bool:
    """An exception in the compiler's callbacks can crash the process."""
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith("llvmlite") for module in modules)


def _stop(number: int, frame: FrameType | None) -> None:
    """Raise `_Stopped` again and again until the command unwinds, since a finaliser or a library may drop it."""

    def try_stopping(_: int, frame: FrameType | None) -> None:
        is_unwinding = _find_earlier(sys.exception(), _Stopped) is not None
        if not is_unwinding and not _is_within_llvm(frame):
            raise _Stopped(128 + number)

    signal.signal(number, signal.SIG_IGN)  # a wrapper may pass it on a second time
    signal.signal(signal.SIGALRM, try_stopping)
    signal.setitimer(signal.ITIMER_REAL, _REPEAT_STOP_S, _REPEAT_STOP_S)
    try_stopping(number, frame)


@contextmanager
def _unwind_on_signals() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _STOPPING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        for number in ours:
            if signal.getsignal(number) is _stop:
                signal.signal(number, signal.SIG_DFL)
            else:
                signal.setitimer(signal.ITIMER_REAL, 0)


def _describe(error: BaseException) -> tuple[str, int]:
    """The message and the exit code."""
    match error:
        case _Stopped(code=int(code)):
            return f"stopped by {signal.Signals(code - 128).name}", code
        case KeyboardInterrupt() | typer.Abort():
            return "interrupted", INTERRUPTED
        # Our own numerics raise the plain kind. A division by zero is a fault.
        case InputError() | ArithmeticError() if not isinstance(error, ZeroDivisionError):
            return str(error), BAD_INPUT
        case typer.TyperException():
            return f"{error.format_message()} See --help.", BAD_INPUT
        case OSError(filename=name) if name is not None:
            return f"{name}: {error.strerror}", BAD_INPUT
        case OSError(strerror=str(cause)):
            return f"the output or a file could not be written or read: {cause}", FAULT
        case MemoryError():
            return "there is not enough memory; use fewer samples, steps or jobs", FAULT
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    return f"an unexpected fault ({cause}); {SHOW_TRACEBACK}=1 shows where it arose", FAULT


def _report(message: str) -> None:
    with suppress(OSError):
        tell(f"Error: {message}")
    try:
        if "--json" in sys.argv and not json_printed.is_set():
            print_json({"status": "error", "error": message})
        sys.stdout.flush()
    except OSError:  # Python would try once more as it ends, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def end_cleanly() -> Iterator[None]:
    json_printed.clear()
    try:
        with _unwind_on_signals():
            yield
    except (Exception, KeyboardInterrupt, _Stopped) as error:
        # A library that is stopped as it starts up may fail in its own cleaning up.
        message, code = _describe(_find_earlier(error, _Stopped, KeyboardInterrupt) or error)
        if code == INTERRUPTED and sys.stdout is sys.__stdout__:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # one more press would break into the cleaning up
        if os.environ.get(SHOW_TRACEBACK):
            traceback.print_exc()
        _report(message)
        sys.exit(code)
