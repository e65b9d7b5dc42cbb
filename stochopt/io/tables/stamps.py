"""Times that are written as plain numbers."""

import re

import numpy as np

from formulations.common.timeline import DAY_S

# Spreadsheets' days from 1954 to 2064, Unix seconds or milliseconds from 2001 to 2033, and 202406121300.
_SERIAL = re.compile(r"[2-5]\d{4}([.,]\d+)?")
UNIX = re.compile(r"1\d{9}(\d{3}|\.\d+)?")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d\d)?(\d\d(?:\d\d)?)?")
_SERIAL_OF_1970 = 25_569


def is_stamp(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_SERIAL, UNIX, _COMPACT))


def from_stamps(cells: list[str]) -> list[str]:
    decimals = max((len(match[1] or ".") - 1 for match in map(_SERIAL.fullmatch, cells) if match), default=0)
    # A serial date that was saved with few decimals misses its minute by up to half of the last one.
    slack_s = min(max(0.51 * DAY_S / 10**decimals, 0.5), 30)

    def as_text(cell: str) -> str:
        if compact := _COMPACT.fullmatch(cell):
            return f"{compact[1]} {compact[2] or '00'}{compact[3] or '00'}"
        if UNIX.fullmatch(cell):
            return f"{np.datetime64(round(float(cell) * (1 if float(cell) > 1e11 else 1000)), 'ms')}Z"
        if not _SERIAL.fullmatch(cell):
            return cell
        seconds = (float(cell.replace(",", ".")) - _SERIAL_OF_1970) * DAY_S
        minute_s = 60 * round(seconds / 60)
        return str(np.datetime64(minute_s if abs(seconds - minute_s) <= slack_s else round(seconds), "s"))

    return [as_text(cell) for cell in cells]


def as_clock(cell: str) -> str:
    """A time of day written as 13.30, 1330, 1 PM or a fraction of a day, with a colon; other text as it is."""
    if clock := re.fullmatch(r"(\d\d)[.h]?(\d\d)|(\d\d?)( ?[ap]m)", cell, re.IGNORECASE):
        return f"{clock[1]}:{clock[2]}" if clock[1] else f"{clock[3]}:00{clock[4]}"
    if re.fullmatch(r"0([.,]\d+)?", cell):
        minutes = round(float(cell.replace(",", ".")) * DAY_S / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return cell
