"""Teach a double pendulum to swing up, with the whole swarm in one vector environment."""

from pathlib import Path

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO

PARTICLES, STEPS = 30, 20
OUTPUT = Path("runs/acrobot")

torch.manual_seed(0)
environments = gymnasium.make_vec("Acrobot-v1", PARTICLES, max_episode_steps=300)
environments = gymnasium.wrappers.vector.NormalizeObservation(environments)
policy = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 3))
optimizer = SCBO(policy.parameters(), PARTICLES, maximize=True, seed=0)


@torch.vmap
def act(weights: list[Tensor], observation: Tensor) -> Tensor:
    named = dict(zip(dict(policy.named_parameters()), weights, strict=True))
    return torch.func.functional_call(policy, named, observation).argmax()


def returns(points: Tensor, seeds: list[int]) -> np.ndarray:
    """One episode for each row of `points`, each in an environment of its own."""
    weights, (observations, _) = optimizer.unflatten(points), environments.reset(seed=seeds)
    totals, running = np.zeros(PARTICLES), np.ones(PARTICLES, bool)
    while running.any():
        actions = act(weights, torch.from_numpy(observations).float())
        observations, rewards, arrived, timed_out, _ = environments.step(actions.numpy())
        totals += rewards * running
        running &= ~(arrived | timed_out)
    return totals


history = []
for step in trange(STEPS):
    # With one seed for all, the particles differ by their weights alone.
    history.append(returns(optimizer.ask(), [step] * PARTICLES))
    optimizer.tell(history[-1])

environments.update_running_mean = False
final = returns(optimizer.consensus.repeat(PARTICLES, 1), list(range(1000, 1000 + PARTICLES)))
print(f"mean return of {PARTICLES} new episodes: {final.mean():.0f}; −100 counts as solved")

figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
lower, median, upper = np.percentile(history, [25, 50, 75], axis=1)
axes.fill_between(range(STEPS), lower, upper, alpha=0.3, label="middle half of the particles")
axes.plot(median, label="median particle")
axes.axhline(final.mean(), color="C1", linestyle="--", label="final policy, on new episodes")
axes.set(xlabel="step", ylabel="return", title="Acrobot: −1 for each tick until it is up")
axes.set_xticks(range(0, STEPS, 5))
figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
OUTPUT.mkdir(parents=True, exist_ok=True)
figure.savefig(OUTPUT / "returns.png", dpi=110)
print(f"Saved {OUTPUT / 'returns.png'}")
