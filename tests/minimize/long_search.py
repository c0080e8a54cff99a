"""A search that is cut short in one process and resumed in another.

A fixture holds its first 40 evaluations, so it must not change.
"""

import os
import signal
import sys

from torch_scbo import minimize


def fun(x, shift):
    return ((x - shift) ** 2).sum() + x[0].cos()


def search(checkpoint, fun=fun, **changes):
    options = {"bounds": [(-5, 5)] * 3, "max_evals": 900, "seed": 0, "args": (1.3,)}
    options |= {
        "integrality": [0, 1, 0],
        "constraints": {"type": "ineq", "fun": lambda x: 1 - x[2]},
    }
    return minimize(fun, checkpoint=checkpoint, **options | changes)


if __name__ == "__main__":
    calls = iter(range(int(sys.argv[2])))

    def doomed(x, shift):
        if next(calls, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return fun(x, shift)

    search(sys.argv[1], doomed)
