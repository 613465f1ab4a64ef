"""Two Runge-Kutta pairs whose last stage is the result, and the first stage of the next step.

The explicit one is Dormand and Prince's 5(4). The implicit one is the L-stable 4(3) method
ARK4(3)6L[2]SA-ESDIRK of Kennedy and Carpenter: its stages are solved one at a time and have order
two, so it loses less accuracy on stiff problems than a method with an implicit first stage.
"""

import numpy as np

from msid.arrays import Array

EXPLICIT, IMPLICIT = 0, 1
STAGES = (7, 6)
ERROR_ORDER = (5, 4)


def _table(rows: list[list[float]], embedded: list[float]) -> Array:
    """Row i of Butcher's matrix with its sum c_i in column 7; row 7 weighs the error."""
    table = np.zeros((8, 8))
    for i, row in enumerate(rows, 1):
        table[i, : len(row)] = row
        table[i, 7] = round(sum(row), 14)
    table[7, : len(embedded)] = table[len(rows), : len(embedded)] - embedded
    return table


TABLES = np.array(
    [
        _table(
            [
                [1 / 5],
                [3 / 40, 9 / 40],
                [44 / 45, -56 / 15, 32 / 9],
                [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
                [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
                [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
            ],
            [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
        ),
        _table(
            [
                [1 / 4, 1 / 4],
                [8611 / 62500, -1743 / 31250, 1 / 4],
                [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
                [
                    15267082809 / 155376265600,
                    -71443401 / 120774400,
                    730878875 / 902184768,
                    2285395 / 8070912,
                    1 / 4,
                ],
                [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
            ],
            [
                4586570599 / 29645900160,
                0,
                178811875 / 945068544,
                814220225 / 1159782912,
                -3700637 / 11593932,
                61727 / 225920,
            ],
        ),
    ]
)
