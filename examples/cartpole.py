"""Learn a CartPole policy from episode lengths alone."""

import gymnasium
import torch
from torch import nn
from tqdm import trange

from torch_scbo import SCBO

torch.manual_seed(0)
environment = gymnasium.make("CartPole-v1")
policy = nn.Linear(4, 2)


def episode_length(seed: int) -> int:
    observation, _ = environment.reset(seed=seed)
    length, done = 0, False
    while not done:
        action = policy(torch.from_numpy(observation)).argmax().item()
        observation, _, fell, timed_out, _ = environment.step(action)
        length, done = length + 1, fell or timed_out
    return length


optimizer = SCBO(policy.parameters(), num_particles=20, vectorize=False, seed=0)
for step in trange(30):
    # One seed for the whole step, so that every particle faces the same episode.
    optimizer.step(lambda step=step: -episode_length(step))

lengths = [episode_length(seed) for seed in range(1000, 1020)]
print(f"mean length of 20 new episodes {sum(lengths) / 20:.0f}, out of 500")
