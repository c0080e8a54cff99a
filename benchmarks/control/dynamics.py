"""The equations of three of gymnasium's tasks, for a whole swarm at once.

Its own environments take one particle at a time, and would need a hundred times as long.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import cos, pi, sin

State = Sequence[np.ndarray]
Outcome = tuple[State, np.ndarray, np.ndarray]  # the next state, the reward, and whether it ended


class Dynamics(NamedTuple):
    starts: tuple[list[float], list[float]]  # the corners of the box of first states
    outputs: int
    observe: Callable[..., State]
    act: Callable[[np.ndarray], np.ndarray]  # from the net's outputs
    step: Callable[[State, np.ndarray], Outcome]


def _pendulum(state: State, torque: np.ndarray) -> Outcome:
    angle, speed = state
    cost = ((angle + pi) % (2 * pi) - pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = (speed + 0.05 * (15 * sin(angle) + 3 * torque)).clip(-8, 8)
    return (angle + 0.05 * speed, speed), -cost, np.zeros(cost.shape, bool)


def _acrobot_rates(state: np.ndarray, torque: np.ndarray) -> np.ndarray:
    """Sutton and Barto's equations, for links of unit mass and length."""
    shoulder, elbow, swing, bend = state
    inertia, coupling, lever = 3.5 + cos(elbow), 1.25 + cos(elbow) / 2, sin(elbow) / 2
    lower = 4.9 * sin(shoulder + elbow)
    upper = 14.7 * sin(shoulder) + lower - lever * bend * (bend + 2 * swing)
    bending = torque + coupling / inertia * upper - lever * swing**2 - lower
    bending /= 1.25 - coupling**2 / inertia
    return np.stack([swing, bend, -(coupling * bending + upper) / inertia, bending])


def _acrobot(state: State, action: np.ndarray) -> Outcome:
    """One Runge-Kutta step of 0.2 s."""
    start, torque = np.asarray(state), action.astype(np.float32) - 1
    rates = [_acrobot_rates(start, torque)]
    for ahead in (0.1, 0.1, 0.2):
        rates.append(_acrobot_rates(start + ahead * rates[-1], torque))
    shoulder, elbow, swing, bend = start + (rates[0] + 2 * (rates[1] + rates[2]) + rates[3]) / 30
    is_up = -cos(shoulder) - cos(shoulder + elbow) > 1
    speeds = swing.clip(-4 * pi, 4 * pi), bend.clip(-9 * pi, 9 * pi)
    return (shoulder, elbow, *speeds), is_up - 1.0, is_up


def _mountain_car(state: State, force: np.ndarray) -> Outcome:
    place, speed = state
    speed = (speed + 0.0015 * force - 0.0025 * cos(3 * place)).clip(-0.07, 0.07)
    place = (place + speed).clip(-1.2, 0.6)
    speed = np.where(place <= -1.2, speed.clip(min=0), speed)
    has_arrived = (place >= 0.45) & (speed >= 0)
    return (place, speed), 100 * has_arrived - 0.1 * force**2, has_arrived


DYNAMICS = {
    "Pendulum-v1": Dynamics(
        ([-pi, -1], [pi, 1]),
        1,
        lambda angle, speed: (cos(angle), sin(angle), speed),
        lambda outputs: 2 * np.tanh(outputs[..., 0]),
        _pendulum,
    ),
    "Acrobot-v1": Dynamics(
        ([-0.1] * 4, [0.1] * 4),
        3,
        lambda a, b, *speeds: (cos(a), sin(a), cos(b), sin(b), *speeds),
        lambda outputs: outputs.argmax(-1),
        _acrobot,
    ),
    "MountainCarContinuous-v0": Dynamics(
        ([-0.6, 0], [-0.4, 0]),
        1,
        lambda *state: state,
        lambda outputs: np.tanh(outputs[..., 0]),
        _mountain_car,
    ),
}
