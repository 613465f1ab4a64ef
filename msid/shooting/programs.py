"""An ODE's functions and their sparse Jacobians as tapes, for the compiled integrator."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import inner
from msid.models.ode import TracedODE
from msid.models.switches import switches
from msid.models.tape import Tape, record, run


class Program(NamedTuple):
    """A tape of (t, x, z, dz/dt) and p, whose outputs end with a Jacobian's entries in (x, p)."""

    tape: Tape
    rows: Indices
    columns: Indices


class Programs(NamedTuple):
    rhs: Program
    """The derivatives, then the levels, modes and rates of change of the switches."""
    linearised: Program
    """The same, with the Jacobian of the derivatives and the levels."""
    output: Program
    initial: Program


def programs_of(model: TracedODE) -> Programs:
    t, x, p, z = model.symbols()
    slope = ca.SX.sym("slope", z.numel())
    varying, unknowns = ca.vertcat(t, x, z, slope), ca.vertcat(x, p)

    def program(values: ca.SX, differentiated: ca.SX) -> Program:
        jacobian = ca.jacobian(differentiated, unknowns)
        rows, columns = (np.array(part, np.int64) for part in jacobian.sparsity().get_triplet())
        return Program(
            record(varying, p, ca.vertcat(values, ca.vec(jacobian.nz[:]))), rows, columns
        )

    rhs, output, initial = model.rhs(t, x, p, z), model.output(t, x, p, z), model.initial(p, z)
    moving = ca.vertcat(t, x, z)
    levels, modes = switches(rhs, moving)
    rates = ca.jtimes(levels, moving, ca.vertcat(1, rhs, slope)) if levels.numel() else levels
    values = ca.vertcat(rhs, levels, modes, rates)
    return Programs(
        rhs=program(values, ca.SX(0, 1)),
        linearised=program(values, ca.vertcat(rhs, levels)),
        output=program(output, output),
        initial=program(initial, initial),
    )


@inner
def apply(program: Program, registers: Array, clock: Array, work: Array, result: Array) -> None:
    """Fill `result` with the values, in column 0, and their derivatives along the other columns.

    `clock` is t, then z and its slope. `work` has a row for each state and each parameter: its
    value in column 0, and its derivatives beside it.
    """
    tape = program.tape
    n, width = tape.varying - clock.size, work.shape[1]
    registers[0] = clock[0]
    for i in range(n):
        registers[1 + i] = work[i, 0]
    for i in range(1, clock.size):
        registers[n + i] = clock[i]
    run(tape.body, registers)
    count = tape.outputs.size - program.rows.size
    for i in range(count):
        result[i, 0] = registers[tape.outputs[i]]
        for k in range(1, width):
            result[i, k] = 0.0
    if width > 1:
        for e in range(program.rows.size):
            row, column, entry = (
                program.rows[e],
                program.columns[e],
                registers[tape.outputs[count + e]],
            )
            for k in range(1, width):
                if work[column, k] != 0:  # an infinite entry must not spoil the other directions
                    result[row, k] += entry * work[column, k]
