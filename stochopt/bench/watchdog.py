"""Runs a command, and kills it with all that it started when standard input closes: watchdog.py REPORT COMMAND...

The input is a pipe, so it also closes when the process at its other end is killed. And Linux counts a parent's
memory in its child's peak, so the parent of a measured command must be as small as this script.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time


def main(report: str, *command: str) -> None:
    """`report` gets the exit code, the seconds, and the peak of memory in bytes or 0."""
    began_s = time.perf_counter()
    peak_bytes = 0
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)

    def kill() -> None:
        with contextlib.suppress(OSError):  # none is left
            if hasattr(os, "killpg"):
                os.killpg(child.pid, signal.SIGKILL)
            else:
                child.kill()

    def kill_when_input_closes() -> None:
        os.read(0, 1)
        kill()

    threading.Thread(target=kill_when_input_closes, daemon=True).start()
    if hasattr(os, "wait4"):
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    code = child.wait()
    kill()
    with open(report, "w") as file:  # noqa: PTH123
        print(code, time.perf_counter() - began_s, peak_bytes, file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
