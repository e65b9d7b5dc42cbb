"""Solving a model's state equations for many outcomes at once.

The states are solved group by group, each by Newton's method from its planned value. A recursion in time has one
state a group and takes one pass, kinks and all. Each group's Newton step is a short list of instructions, which a
kernel runs on some dozens of outcomes side by side.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import casadi
import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import inlined, kernel
from formulations.model.equations import Equations

LANES = 64
MAX_ITERATIONS = 60
TOLERANCE = 1e-10  # of a state, and as an amount
Op = IntEnum(
    "Op",
    "ADD SUB MUL DIV ASSIGN NEG SQRT POW EXP LOG FABS SIGN INV FMIN FMAX IF_ELSE_ZERO LT LE EQ NOT COPYSIGN "
    "FLOOR CEIL SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH",
)
"""CasADi's operations under numbers of our own, since a compiled kernel outlives a release of CasADi."""
_CODES = {getattr(casadi, f"OP_{code.name}"): code for code in Op}
_CODES |= {casadi.OP_SQ: Op.MUL, casadi.OP_TWICE: Op.ADD, casadi.OP_CONSTPOW: Op.POW}


@inlined
def _apply(code: int, a: float, b: float) -> float:
    match code:
        case Op.ASSIGN:
            return a
        case Op.NEG:
            return -a
        case Op.SQRT:
            return math.sqrt(a)
        case Op.POW:
            return math.pow(a, b)
        case Op.EXP:
            return math.exp(a)
        case Op.LOG:
            return math.log(a)
        case Op.FABS:
            return abs(a)
        case Op.SIGN:
            return float(np.sign(a))
        case Op.INV:
            return 1 / a
        case Op.FMIN:
            return float(np.minimum(a, b))
        case Op.FMAX:
            return float(np.maximum(a, b))
        case Op.IF_ELSE_ZERO:
            return b if a else 0.0
        case Op.LT:
            return 1.0 * (a < b)
        case Op.LE:
            return 1.0 * (a <= b)
        case Op.EQ:
            return 1.0 * (a == b)
        case Op.NOT:
            return 1.0 * (a == 0)
        case Op.COPYSIGN:
            return math.copysign(a, b)
        case Op.FLOOR:
            return float(np.floor(a))
        case Op.CEIL:
            return float(np.ceil(a))
        case Op.SIN:
            return math.sin(a)
        case Op.COS:
            return math.cos(a)
        case Op.TAN:
            return math.tan(a)
        case Op.ASIN:
            return math.asin(a)
        case Op.ACOS:
            return math.acos(a)
        case Op.ATAN:
            return math.atan(a)
        case Op.SINH:
            return math.sinh(a)
        case Op.COSH:
            return math.cosh(a)
        case Op.TANH:
            return math.tanh(a)
        case Op.ASINH:
            return math.asinh(a)
        case Op.ACOSH:
            return math.acosh(a)
    return math.atanh(a)


@kernel
def _execute(tape: Ints, slots: Floats) -> None:
    for row in range(len(tape)):
        code, to, a, b = tape[row, 0], tape[row, 1], tape[row, 2], tape[row, 3]
        if code == Op.ADD:
            for lane in range(LANES):
                slots[to, lane] = slots[a, lane] + slots[b, lane]
        elif code == Op.SUB:
            for lane in range(LANES):
                slots[to, lane] = slots[a, lane] - slots[b, lane]
        elif code == Op.MUL:
            for lane in range(LANES):
                slots[to, lane] = slots[a, lane] * slots[b, lane]
        elif code == Op.DIV:
            for lane in range(LANES):
                slots[to, lane] = slots[a, lane] / slots[b, lane]
        else:
            for lane in range(LANES):
                slots[to, lane] = _apply(code, slots[a, lane], slots[b, lane])


@kernel
def _take_steps(states: Ints, first_output: int, slots: Floats, last: Floats, unsettled: Ints) -> None:
    """Where a step has left the equations' domain, half of it is taken back."""
    unsettled[:] = 0
    for place in range(len(states)):
        for lane in range(LANES):
            step = slots[first_output + place, lane]
            if math.isfinite(step):
                last[place, lane] = step
                unsettled[lane] |= abs(step) > TOLERANCE * (1 + abs(slots[states[place], lane]))
            else:
                last[place, lane] /= 2
                step = -last[place, lane]
                unsettled[lane] |= 2
            slots[states[place], lane] -= step


@kernel
def _run(
    tape: Ints,
    groups: Ints,
    states: Ints,
    first_output: int,
    start: Floats,
    given: Ints,
    inputs: Floats,
    wanted: Ints,
) -> tuple[Floats, Ints]:
    """`groups` has the first instruction and state of each, and whether one step is enough; then those of the end."""
    count = len(inputs)
    outputs = np.empty((count, len(wanted)))
    unsolved = np.full(count, -1)
    slots = np.empty((len(start), LANES))
    last = np.empty((len(states), LANES))
    unsettled = np.zeros(LANES, np.int64)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for slot in states if first else np.arange(len(start)):
            slots[slot] = start[slot]
        for lane in range(LANES):
            for place in range(len(given)):
                slots[given[place], lane] = inputs[first + lane % lanes, place]
        for group in range(len(groups) - 1):
            own = states[groups[group, 1] : groups[group + 1, 1]]
            last[: len(own)] = 0
            for _ in range(1 if groups[group, 2] else MAX_ITERATIONS):
                _execute(tape[groups[group, 0] : groups[group + 1, 0]], slots)
                _take_steps(own, first_output, slots, last, unsettled)
                if not unsettled.any():
                    break
            for lane in range(lanes):
                if unsettled[lane] > groups[group, 2] and unsolved[first + lane] < 0:
                    unsolved[first + lane] = group
        _execute(tape[groups[-1, 0] :], slots)
        for lane in range(lanes):
            for place in range(len(wanted)):
                outputs[first + lane, place] = slots[wanted[place], lane]
    return outputs, unsolved


class Outcomes(NamedTuple):
    """Each array has a row an outcome."""

    values: Floats
    unsolved: Ints
    """The first of `Equations.blocks` whose equations could not be solved, or -1."""


@dataclass(frozen=True)
class Simulator:
    """It holds arrays alone, and so can be sent to any worker. Its slots are z, p, the cost and the rows, and more."""

    tape: Ints
    groups: Ints
    states: Ints
    given: Ints
    """The slots that an outcome sets: p, and the adaptive decisions."""
    rest: Floats
    """The first values of the slots that follow z."""
    cost: int
    """The slot of the cost."""

    def run(self, point: Floats, inputs: Floats, wanted: Ints) -> Outcomes:
        """The slots `wanted`, under the decisions of `point` and each row of `inputs`."""
        start = np.r_[point, self.rest]
        return Outcomes(
            *_run(
                self.tape,
                self.groups,
                self.states,
                self.cost,
                start,
                self.given,
                np.ascontiguousarray(inputs),
                wanted,
            )
        )

    def find_slots(self, rows: Ints) -> Ints:
        return self.cost + 1 + rows


class _TapeWriter:
    """Copies the instructions of CasADi's functions onto one tape."""

    def __init__(self, equations: Equations) -> None:
        self._first_slots = {"z": 0, "p": len(equations.variables)}
        self.first_output = len(equations.variables) + len(equations.parameters)
        self.size = self.first_output + 1 + len(equations.rows)
        self.constants: dict[float, int] = {}
        self._work: dict[int, int] = {}
        self.tape: list[tuple[int, int, int, int]] = []

    def _find_slot(self, known: dict[Any, int], key: float) -> int:
        if key not in known:
            known[key] = self.size
            self.size += 1
        return known[key]

    def record(self, outputs: Any) -> None:
        symbols = casadi.symvar(outputs)
        function = casadi.Function("part", symbols, [casadi.densify(outputs)])
        inputs = [
            self._first_slots[name[0]] + int(name[2:]) for name in (symbol.name() for symbol in symbols)
        ]
        held: dict[int, int] = {}
        for k in range(function.n_instructions()):
            operation, to = function.instruction_id(k), function.instruction_output(k)
            if operation == casadi.OP_CONST:
                held[to[0]] = self._find_slot(self.constants, function.instruction_constant(k))
                continue
            parts = function.instruction_input(k)
            if operation == casadi.OP_INPUT:
                held[to[0]] = inputs[parts[0]]
            elif operation == casadi.OP_OUTPUT:
                self.tape.append((Op.ASSIGN, self.first_output + to[1], held[parts[0]], 0))
            else:
                a, b = held[parts[0]], held[parts[-1]]
                held[to[0]] = self._find_slot(self._work, to[0])
                self.tape.append((_CODES[operation], held[to[0]], a, b))


def _stack(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else casadi.vertcat(*parts)


def compile_simulator(equations: Equations) -> Simulator:
    writer = _TapeWriter(equations)
    groups = []
    states: list[int] = []
    for rows, columns in equations.blocks:
        residual = _stack([equations.expressions[row] for row in rows])
        own = _stack(equations.list_symbols([equations.variables[column] for column in columns]))
        slopes = casadi.jacobian(residual, own)
        is_linear = not (equations.has_jumps or casadi.depends_on(slopes, own))
        groups.append((len(writer.tape), len(states), is_linear))
        states += columns.tolist()
        # Householder's factors need no pivots, so one list of instructions serves every outcome.
        writer.record(
            residual / slopes
            if len(rows) == 1
            else casadi.qr_solve(residual, *casadi.qr_sparse(slopes, True))
        )
    groups.append((len(writer.tape), len(states), False))
    others = [
        0 if is_equality else row
        for row, is_equality in zip(equations.expressions, equations.is_equality, strict=True)
    ]
    writer.record(casadi.vertcat(equations.cost, *others))
    start = np.zeros(writer.size)
    start[list(writer.constants.values())] = list(writer.constants)
    variables = len(equations.variables)
    return Simulator(
        np.array(writer.tape, np.int64),
        np.array(groups, np.int64),
        np.array(states, np.int64),
        np.r_[variables + np.arange(len(equations.parameters)), np.flatnonzero(equations.is_adaptive)],
        start[variables:],
        writer.first_output,
    )
