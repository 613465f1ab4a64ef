"""Problems whose answers are known in closed form, or are quick to find."""

import numpy as np

import msid

T = np.linspace(0, 5, 30)


def noise(seed=0, size=T.size):
    return np.random.default_rng(seed).standard_normal(size)


def autoregression(rho, seed, size):
    e = noise(seed, size)
    for i in range(1, size):
        e[i] = rho * e[i - 1] + (1 - rho**2) ** 0.5 * e[i]
    return e


def curve(function, y, parameters, t=T, sigma=None, **options):
    model = msid.Curve({"y": lambda t, p, z: function(t, p)})
    data = msid.Data({"t": t, "y": y}, time="t", sigma=sigma)
    return msid.LeastSquares(model, data, parameters, **options)


Y = 1 + 0.5 * T - 0.1 * T**2 + 0.2 * noise()
DESIGN = np.column_stack([T**0, T, T**2])


def parabola(y=Y, t=T, sigma=None, constraints=(), derived=None, **parameters):
    return curve(
        lambda t, p: p.a + p.b * t + p.c * t**2,
        y,
        {"a": 1.0, "b": 1.0, "c": 1.0} | parameters,
        t,
        sigma,
        constraints=constraints,
        derived=derived,
    )


def decay(scale=0.05, seed=0, **options):
    model = msid.ODE(["x"], lambda t, x, p, z: [-p.k * x.x], lambda p, z: [p.x0])
    data = msid.Data({"t": T, "x": 2 * np.exp(-0.7 * T) + scale * noise(seed)}, time="t")
    return msid.LeastSquares(model, data, {"k": 1.0, "x0": 1.0}, **options)


def exponential():
    y = 2 * np.exp(-0.7 * T) + 0.05 * noise()
    return curve(lambda t, p: p.x0 * np.exp(-p.k * t), y, {"k": 1.0, "x0": 1.0})


def wave(start=0.7, **options):
    """Many local optima in w; the best lies near 3."""
    return curve(
        lambda t, p: p.a * np.sin(p.w * t),
        2 * np.sin(3 * T) + 0.1 * noise(),
        {"a": msid.Parameter(1.0, 0, 5), "w": msid.Parameter(start, 0.1, 8)},
        **options,
    )
