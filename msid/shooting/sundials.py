"""CVODES and IDAS, through CasADi: for large systems, DAEs, and what a tape cannot run.

The integrator restarts wherever an input or its slope jumps, a dose is given, or the model compares
t with a constant. Between restarts time is scaled to [0, 1], so that evenly spaced rows share one
integrator. Derivatives are forward ones: reverse mode through CVODES can be silently wrong.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.models.ode import TracedODE
from msid.models.switches import switches
from msid.shooting.flow import Sweep, Task
from msid.silence import no_output

MOST_STEPS = 20_000
"""From one point to the next."""


class SundialsFlow:
    def __init__(self, model: TracedODE) -> None:
        self.model, self.n = model, len(model.states)
        self.name = "IDAS" if model.algebraic else "CVODES"
        self.separable = not model.algebraic  # each interval starts from the last algebraic values
        t, x, p, z = model.symbols()
        rhs, initial = model.rhs(t, x, p, z), model.initial(p, z)
        self.breaks, self.warnings = _breaks(rhs, t, ca.vertcat(x, z), p)
        equations, free = rhs[self.n :, 0], x[self.n :, 0]
        measured = ca.vertcat(model.output(t, x, p, z), equations)
        self._observe = ca.Function("f", [t, x, p, z], [measured])
        self._linearise = ca.Function("f", [t, x, p, z], [ca.jacobian(measured, ca.vertcat(x, p))])
        self._newton = ca.Function("f", [t, x, p, z], [equations, ca.jacobian(equations, free)])
        self._initial = ca.Function("f", [p, z], [initial, ca.jacobian(initial, p)])
        self._integrators: dict[Any, ca.Function] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_integrators": {}}

    def sweep(self, task: Task) -> Sweep:
        line, n = task.timeline, self.n
        result = Sweep.empty(task, self.model.output.size1_out(0), 1 + task.state_seeds.shape[2])
        restarts = self._restarts(task)
        free = np.array(self.model.guess)
        for local, j in enumerate(task.intervals):
            e, first = line.owner[j], line.first[j]
            if line.opens[j]:
                start, slope = (
                    a.full() for a in self._initial(task.parameters[e], line.inputs[first])
                )
                task.nodes[j] = start[:, 0] + (line.doses[first] if len(line.doses) else 0.0)
                seeds, free = slope @ task.parameter_seeds[e], np.array(self.model.guess)
            else:
                if np.isnan(task.nodes[j]).any():
                    ended = not result.failed[local - 1]
                    before = result.ends[local - 1, :, 0] if ended else task.nodes[j - 1]
                    task.nodes[j] = np.where(np.isnan(task.nodes[j]), before, task.nodes[j])
                seeds = task.state_seeds[e]
            try:
                with no_output:
                    path, frees = self._path(task, j, np.c_[task.nodes[j], seeds], free, restarts)
                    count = line.first[j + 1] - first
                    outputs = self._outputs(task, first, path[:count], frees[:count])
            except (RuntimeError, np.linalg.LinAlgError) as error:
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from None
                if not task.persist:
                    break
                continue
            place = first - line.first[task.intervals.start]
            result.outputs[place : place + count] = outputs
            result.ends[local], result.failed[local], free = path[-1, :n], False, frees[-1]
        return result

    def _restarts(self, task: Task) -> Array:
        line = task.timeline
        carried = line.inputs[:-1] + line.slopes[:-1] * np.diff(line.times)[:, None]
        jumps = (carried != line.inputs[1:]) | (line.slopes[:-1] != line.slopes[1:])
        restarts = np.append(True, jumps.any(axis=1)) | np.isin(line.times, self.breaks)
        return restarts | line.doses.any(axis=1) if len(line.doses) else restarts

    def _path(
        self, task: Task, j: int, start: Array, free: Array, restarts: Array
    ) -> tuple[Array, Array]:
        """The states, (points, states, width), and rough algebraic values along an interval."""
        line, e = task.timeline, task.timeline.owner[j]
        first, last, p = line.first[j], line.last[j], task.parameters[e]
        path = np.tile(start, (last - first + 1, 1, 1))
        frees = np.tile(free, (len(path), 1))
        cuts = [first, *(first + 1 + np.flatnonzero(restarts[first + 1 : last])), last]
        for a, b in zip(cuts[:-1], cuts[1:], strict=True) if last > first and self.n else ():
            here, later = a - first, slice(a - first + 1, b - first + 1)
            t, length = line.times[a], line.times[b] - line.times[a]
            path[later], frees[later] = path[here], frees[here]
            if length > 0:
                x, sizes = path[here], task.floors[e][:, None]
                free = self._consistent(t, x[:, 0], frees[here], p, line.inputs[a])
                grid, places = np.unique((line.times[a : b + 1] - t) / length, return_inverse=True)
                settings = np.r_[p, t, length, line.inputs[a], line.slopes[a], sizes[:, 0]]
                seeds = np.zeros((settings.size, x.shape[1] - 1))
                seeds[: p.size] = task.parameter_seeds[e]
                integrator = self._integrator(grid[1:], seeds.shape[1], task.tolerance)
                reached, found = (
                    part.full() for part in integrator(x / sizes, free, np.c_[settings, seeds])
                )
                reached = reached.reshape(self.n, x.shape[1], -1).transpose(2, 0, 1) * sizes
                path[later] = np.concatenate([x[None], reached])[places[1:]]
                frees[later] = np.concatenate([free[None], found.T])[places[1:]]
            if len(line.doses):
                path[b - first, :, 0] += line.doses[b]
        if not np.isfinite(path).all():
            raise RuntimeError("the solution is not finite")
        return path, frees

    def _integrator(self, grid: Array, directions: int, tolerance: float) -> ca.Function:
        """(scaled states and seeds, algebraic values, settings and seeds) -> both on the grid."""
        key = (grid.round(13).tobytes(), directions, tolerance)
        if key in self._integrators:
            return self._integrators[key]
        if len(self._integrators) > 2000:
            self._integrators.clear()
        _, x, p, z = self.model.symbols()
        tau, start, length = (ca.SX.sym(name) for name in ("tau", "start", "length"))
        slope, sizes = ca.SX.sym("slope", z.numel()), ca.SX.sym("sizes", self.n)
        states, free = x[: self.n, 0], x[self.n :, 0]
        elapsed = length * ca.fmin(ca.fmax(tau, 1e-13), 1 - 1e-13)  # on this side of a switch
        rhs = self.model.rhs(
            start + elapsed, ca.vertcat(states * sizes, free), p, z + slope * elapsed
        )
        system = {"t": tau, "x": states, "p": ca.vertcat(p, start, length, z, slope, sizes)}
        system["ode"] = length * rhs[: self.n, 0] / sizes
        options = {
            "reltol": tolerance,
            "abstol": tolerance,
            "max_num_steps": MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if self.model.algebraic:
            system |= {"z": free, "alg": rhs[self.n :, 0]}
            options |= {"suppress_algebraic": True, "abstol": 10 * tolerance}
        plain = ca.integrator("flow", self.name.lower(), system, 0.0, grid.tolist(), options)
        x0, z0 = ca.MX.sym("x", self.n, 1 + directions), ca.MX.sym("z", free.numel())
        settings = ca.MX.sym("p", system["p"].numel(), 1 + directions)
        given = {"x0": x0[:, 0], "z0": z0, "p": settings[:, 0]}
        found = plain(**given)
        reached = found["xf"]
        if directions:
            moved = plain.forward(directions)(**given, fwd_x0=x0[:, 1:], fwd_p=settings[:, 1:])
            reached = ca.horzcat(reached, moved["fwd_xf"])
        frees = found["zf"] if self.model.algebraic else ca.MX(0, grid.size)
        self._integrators[key] = ca.Function("f", [x0, z0, settings], [reached, frees])
        return self._integrators[key]

    def _consistent(self, t: float, x: Array, free: Array, p: Array, z: Array) -> Array:
        """The algebraic values, by a damped Newton iteration from `free`."""
        if not free.size:
            return free

        def equations(at: Array) -> list[Array]:
            return [part.full() for part in self._newton(t, np.r_[x, at], p, z)]

        residual, jacobian = equations(free)
        for _ in range(100):
            step = -np.linalg.solve(jacobian, residual)[:, 0]
            size = np.abs(step).max()
            if size <= 1e-9 * np.abs(free).max() + 1e-14 * np.abs(x).max(initial=1e-100):
                return free + step
            for damping in 0.5 ** np.arange(40):
                trial = equations(free + damping * step)
                if np.abs(np.linalg.solve(jacobian, trial[0])).max() < size:
                    break
            free, (residual, jacobian) = free + damping * step, trial
        raise RuntimeError("the algebraic equations have no solution nearby")

    def _outputs(self, task: Task, first: int, path: Array, frees: Array) -> Array:
        """The outputs along `path`; the implicit function theorem moves the algebraic values."""
        line, e, n = task.timeline, task.timeline.point_owner[first], self.n
        times, inputs = (
            line.times[first : first + len(path)],
            line.inputs[first : first + len(path)],
        )
        p, count = task.parameters[e], self.model.output.size1_out(0)
        if frees.size:
            places = zip(times, path[..., 0], frees, inputs, strict=True)
            frees = np.array([self._consistent(t, x, free, p, z) for t, x, free, z in places])
        arguments = (times[None], np.c_[path[..., 0], frees].T, p, inputs.T)
        values = self._observe(*arguments).full().T[:, :count, None]
        if path.shape[2] == 1:
            return values
        jacobian = self._linearise(*arguments).full()
        jacobian = jacobian.reshape(len(jacobian), len(path), -1).transpose(1, 0, 2)
        free = slice(n, n + frees.shape[1])
        moves = (
            jacobian[..., :n] @ path[..., 1:] + jacobian[..., free.stop :] @ task.parameter_seeds[e]
        )
        followed = np.linalg.solve(jacobian[:, count:, free], moves[:, count:])
        return np.concatenate([values, moves[:, :count] - jacobian[:, :count, free] @ followed], 2)


def _breaks(rhs: ca.SX, t: ca.SX, others: ca.SX, p: ca.SX) -> tuple[Array, tuple[str, ...]]:
    """The times of the switches that are linear in t alone, and a warning about those that move."""
    times, moves = [], False
    for level in ca.vertsplit(switches(rhs, ca.vertcat(t, others))[0]):
        if not level.numel():
            continue
        if ca.depends_on(level, p) and ca.depends_on(level, t):
            moves = True
        elif not ca.depends_on(level, ca.vertcat(others, p)) and ca.is_linear(level, t):
            offset, slope = ca.Function("f", [t], [level, ca.jacobian(level, t)])(0.0)
            times.append(-float(offset) / float(slope))
    warning = (
        "The model switches at a time that depends on the parameters, which CVODES and IDAS do not "
        "differentiate. If the model jumps there, smooth the switch (with tanh, say) before you "
        "trust the estimates."
    )
    return np.unique(times), (warning,) if moves else ()
