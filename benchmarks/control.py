"""Linear policies for MuJoCo robots, beside augmented random search and CMA-ES."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import cma
import gymnasium
import numpy as np
import torch
from tqdm import tqdm

from torch_scbo import SCBO

from .report import publish, store, stored, table

PARTICLES = 20
# The episodes that each method gets, and the reward for survival that training ignores.
ROBOTS = {"Swimmer-v5": (400, 0.0), "Hopper-v5": (2000, 1.0)}
TUNING_SEED, SEEDS = 100, range(5)


class Robot:
    """Scores policies on observations that are standardised by those of all earlier steps."""

    def __init__(self, name: str, seed: int) -> None:
        self.environment, self.bonus = gymnasium.make(name), ROBOTS[name][1]
        self.shape = (
            *self.environment.action_space.shape,
            *self.environment.observation_space.shape,
        )
        self.dim = self.shape[0] * self.shape[1]
        self.random = np.random.default_rng(seed)
        self.sums = np.zeros((3, self.shape[1]))  # of the observations' powers 0, 1 and 2
        self.mean, self.deviation = 0.0, 1.0

    def returns(self, policies: np.ndarray) -> np.ndarray:
        """One training episode for each, from the same start."""
        seed = int(self.random.integers(2**31))
        episodes = [self._episode(policy, seed) for policy in policies]
        seen = np.concatenate([observations for _, observations in episodes])
        self.sums += [(seen**power).sum(0) for power in range(3)]
        self.mean, square = self.sums[1:] / self.sums[0]
        self.deviation = np.sqrt(np.maximum(square - self.mean**2, 1e-8))
        return np.array([total - self.bonus * len(steps) for total, steps in episodes])

    def test(self, policy: np.ndarray) -> float:
        return float(np.mean([self._episode(policy, seed)[0] for seed in range(10)]))

    def _episode(self, policy: np.ndarray, seed: int) -> tuple[float, list[np.ndarray]]:
        matrix = policy.reshape(self.shape) / self.deviation
        observation, _ = self.environment.reset(seed=seed)
        total, observations, done = 0.0, [], False
        while not done:
            observations.append(observation)
            action = (matrix @ (observation - self.mean)).clip(-1, 1)
            observation, reward, fell, timed_out, _ = self.environment.step(action)
            total, done = total + float(reward), fell or timed_out
        return total, observations


def scbo(robot: Robot, seed: int) -> Iterator[np.ndarray]:
    policy = torch.nn.Parameter(torch.zeros(robot.dim, dtype=torch.float64))
    optimizer = SCBO([policy], PARTICLES, seed=seed)
    while True:
        optimizer.tell(-robot.returns(optimizer.ask().numpy()))
        yield optimizer.consensus.numpy()


def ars(robot: Robot, seed: int, rate: float, spread: float) -> Iterator[np.ndarray]:
    """Mania, Guy and Recht's V2-t, on the better half of the pairs."""
    policy, random, kept = np.zeros(robot.dim), np.random.default_rng([seed, 1]), PARTICLES // 4
    while True:
        directions = random.standard_normal((PARTICLES // 2, robot.dim))
        sides = robot.returns(policy + spread * np.concatenate([directions, -directions]))
        best = sides.reshape(2, -1).max(0).argsort()[-kept:]
        plus, minus = sides = sides.reshape(2, -1)[:, best]
        policy = policy + rate / (kept * sides.std()) * (plus - minus) @ directions[best]
        yield policy


def pycma(robot: Robot, seed: int, spread: float) -> Iterator[np.ndarray]:
    options = {"popsize": PARTICLES, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(robot.dim), spread, options)
    while True:
        policies = strategy.ask()
        strategy.tell(policies, (-robot.returns(np.array(policies))).tolist())
        yield strategy.mean


METHODS: dict[str, tuple[Callable[..., Iterator[np.ndarray]], list[dict[str, float]]]] = {
    "SCBO": (scbo, [{}]),
    "ARS": (ars, [{"rate": r, "spread": s} for r in (0.02, 0.06) for s in (0.025, 0.1)]),
    "pycma": (pycma, [{"spread": s} for s in (0.03, 0.1, 0.3)]),
}


def final_return(name: str, method: str, seed: int, setting: dict[str, float]) -> float:
    robot, steps = Robot(name, seed), ROBOTS[name][0] // PARTICLES
    *_, policy = itertools.islice(METHODS[method][0](robot, seed, **setting), steps)
    return round(robot.test(policy), 1)


def measure(name: str, method: str) -> None:
    setting, *others = grid = METHODS[method][1]
    if others:
        setting = max(grid, key=lambda setting: final_return(name, method, TUNING_SEED, setting))
    returns = [final_return(name, method, seed, setting) for seed in SEEDS]
    results = stored("control")
    results.setdefault(name, {})[method] = {"setting": setting, "returns": returns}
    store("control", results)


def scores() -> str:
    def cell(result: dict[str, Any] | None) -> str:
        if result is None:
            return "not run"
        least, median, most = np.percentile(result["returns"], [0, 50, 100])
        return f"{median:,.0f} ({least:,.0f}–{most:,.0f})"

    rows = [
        [name, f"{ROBOTS[name][0]:,}", *(cell(results.get(method)) for method in METHODS)]
        for name, results in stored("control").items()
    ]
    return table(["", "episodes", *METHODS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for method, name in tqdm(list(itertools.product(args.methods, ROBOTS))):
        measure(name, method)
    publish("control", scores(), update_docs=args.update_docs)
