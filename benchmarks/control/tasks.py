"""A policy, the episodes that train it, and the episodes in gymnasium that judge it."""

import abc

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from .dynamics import DYNAMICS

HIDDEN = 16


class Control(abc.ABC):
    """Policies see observations that are standardised by those of all earlier steps."""

    particles: int
    steps: int
    start: list[Tensor]
    episodes = 1  # for each particle and step, from the same starts for all
    test_episodes = 10

    def __init__(self, name: str, seed: int) -> None:
        self.environment, self.random = gymnasium.make(name), np.random.default_rng(seed)
        (self.inputs,) = self.environment.observation_space.shape
        self._sums = np.zeros((3, self.inputs))  # of the observations' powers 0, 1 and 2
        self.mean, self.deviation = 0.0, 1.0

    @abc.abstractmethod
    def returns(self, policies: np.ndarray) -> np.ndarray:
        """For training."""

    @abc.abstractmethod
    def _action(self, policy: np.ndarray, observation: np.ndarray) -> np.ndarray: ...

    def test(self, policy: np.ndarray) -> float:
        return float(
            np.mean([self._episode(policy, seed)[0] for seed in range(self.test_episodes)])
        )

    def _episode(self, policy: np.ndarray, seed: int) -> tuple[float, list[np.ndarray]]:
        observation, _ = self.environment.reset(seed=seed)
        total, observations, done = 0.0, [], False
        while not done:
            observations.append(observation)
            action = self._action(policy, observation)
            observation, reward, ended, timed_out, _ = self.environment.step(action)
            total, done = total + float(reward), ended or timed_out
        return total, observations

    def _note(self, observations: np.ndarray) -> None:
        self._sums += [(observations**power).sum(0) for power in range(3)]
        self.mean, square = self._sums[1:] / self._sums[0]
        self.deviation = np.sqrt(np.maximum(square - self.mean**2, 1e-8))


class Robot(Control):
    """A linear policy for MuJoCo, from zero. Training ignores the `bonus` for mere survival."""

    particles = 20

    def __init__(self, name: str, seed: int, steps: int, bonus: float) -> None:
        super().__init__(name, seed)
        self.steps, self._bonus = steps, bonus
        (outputs,) = self.environment.action_space.shape
        self.start = [torch.zeros(outputs * self.inputs, dtype=torch.float64)]

    def returns(self, policies: np.ndarray) -> np.ndarray:
        seed = int(self.random.integers(2**31))
        episodes = [self._episode(policy, seed) for policy in policies]
        self._note(np.concatenate([observations for _, observations in episodes]))
        return np.array([total - self._bonus * len(steps) for total, steps in episodes])

    def _action(self, policy: np.ndarray, observation: np.ndarray) -> np.ndarray:
        matrix = policy.reshape(-1, self.inputs) / self.deviation
        return (matrix @ (observation - self.mean)).clip(-1, 1)


class Classic(Control):
    """A tanh net with PyTorch's first weights. It trains on a copy of the dynamics in NumPy."""

    particles, test_episodes = 100, 30

    def __init__(self, name: str, seed: int, steps: int, episodes: int = 1) -> None:
        super().__init__(name, seed)
        self.steps, self.episodes, self._dynamics = steps, episodes, DYNAMICS[name]
        torch.manual_seed(seed)
        layers = nn.Linear(self.inputs, HIDDEN), nn.Linear(HIDDEN, self._dynamics.outputs)
        self.start = [p.detach().double() for layer in layers for p in layer.parameters()]

    def returns(self, policies: np.ndarray) -> np.ndarray:
        dynamics, shape = self._dynamics, (len(policies), self.episodes)
        low, high = np.array(dynamics.starts, np.float32)[..., None, None]
        state = low + (high - low) * self.random.random((len(low), 1, self.episodes), np.float32)
        state, net = state.repeat(len(policies), 1), self._net(policies)
        totals, running, seen = np.zeros(shape), np.ones(shape, bool), []
        for tick in range(self.environment.spec.max_episode_steps):
            observations = np.stack(dynamics.observe(*state), -1)
            state, rewards, ended = dynamics.step(state, dynamics.act(_outputs(net, observations)))
            if not tick % 10:
                seen.append(observations[running])
            totals += rewards * running
            if not (running := running & ~ended).any():
                break
        self._note(np.concatenate(seen))
        return totals.mean(1)

    def _net(self, policies: np.ndarray) -> list[np.ndarray]:
        """Each policy's two layers, with the standardisation folded into the first."""
        parts = np.split(policies, np.cumsum([p.numel() for p in self.start])[:-1], 1)
        first, bias, last, last_bias = (
            part.reshape(len(policies), len(p), -1).swapaxes(1, 2)
            for part, p in zip(parts, self.start, strict=True)
        )
        first = first / np.reshape(self.deviation, (-1, 1))
        bias = bias - (np.reshape(self.mean, (-1, 1)) * first).sum(1, keepdims=True)
        return [np.ascontiguousarray(part, np.float32) for part in (first, bias, last, last_bias)]

    def _action(self, policy: np.ndarray, observation: np.ndarray) -> np.ndarray:
        action = self._dynamics.act(_outputs(self._net(policy[None]), observation[None, None]))
        return action.reshape(self.environment.action_space.shape)[()]


def _outputs(net: list[np.ndarray], observations: np.ndarray) -> np.ndarray:
    first, bias, last, last_bias = net
    return np.tanh(observations @ first + bias) @ last + last_bias


TASKS: dict[str, tuple[type[Control], dict]] = {
    "Pendulum-v1": (Classic, {"steps": 200, "episodes": 2}),
    "Acrobot-v1": (Classic, {"steps": 50}),
    "MountainCarContinuous-v0": (Classic, {"steps": 50}),
    "Swimmer-v5": (Robot, {"steps": 20, "bonus": 0.0}),
    "Hopper-v5": (Robot, {"steps": 100, "bonus": 1.0}),
}


def make(name: str, seed: int) -> Control:
    kind, options = TASKS[name]
    return kind(name, seed, **options)
