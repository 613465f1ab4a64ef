"""Finding where a traced expression may jump: comparisons, signs, floors and remainders."""

from __future__ import annotations

import casadi as ca

_ROUNDINGS = (ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)


def switches(expression: ca.SX, moving: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The levels and modes of the switches that depend on `moving`, innermost first.

    The expression is smooth while the modes stay the same. A level is smooth through its own
    switch, and its value decides the mode.
    """
    function = ca.Function("f", ca.symvar(expression), [expression])
    wanted = {ca.OP_LT, ca.OP_LE, ca.OP_FMOD, *_ROUNDINGS}
    found = [k for k in range(function.n_instructions()) if function.instruction_id(k) in wanted]
    levels, modes = [ca.SX(0, 1)], [ca.SX(0, 1)]
    for node in ca.vertsplit(function.instructions_sx()) if found else []:
        if node.op() in _ROUNDINGS:
            level, mode = node.dep(0), node
        elif node.op() == ca.OP_FMOD:
            level = node.dep(0) / node.dep(1)
            mode = ca.floor(level)
        elif node.op() in wanted:
            level, mode = node.dep(0) - node.dep(1), node
        else:
            continue
        if ca.depends_on(level, moving):
            levels.append(level)
            modes.append(mode)
    return ca.vertcat(*levels), ca.vertcat(*modes)
