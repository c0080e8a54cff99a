"""Small runs that are saved in one process and resumed in another.

The fixtures hold each case after five steps, as `Run.state_dict()` and as whole pickled objects,
so the cases must not change.
"""

import sys
from pathlib import Path

import torch
from torch import nn

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import l1_loss

CASES = {
    "covariance": (4, torch.float32, {"bounds": (-torch.linspace(1, 2, 29), 2)}),
    "pairs": (24, torch.bfloat16, {}),
    "paper": (4, torch.float64, {"method": "paper"}),
    "matrices": (128, torch.float32, {"weight_decay": 0.01}),
    "samplewise": (4, torch.float32, {"method": "samplewise"}),
}
FIXTURES = [(1, name) for name in ("covariance", "pairs", "paper")]
FIXTURES += [(version, name) for version in (2, 3, 4) for name in CASES]


class Run:
    def __init__(self, name, seed=0):
        width, dtype, options = CASES[name]
        torch.manual_seed(seed)
        layers = [nn.Linear(3, width), nn.BatchNorm1d(width), nn.Dropout(0.2)]
        layers += [nn.Linear(width, 8), nn.Linear(8, 1)] if width > 99 else [nn.Linear(width, 1)]
        self.model = nn.Sequential(*layers).to(dtype)
        self.optimizer = SCBO(self.model.parameters(), 7, **options)
        self.scheduler = ExponentialMu(self.optimizer, 5.0)
        self.reduction = "none" if name == "samplewise" else "mean"
        self.x = torch.arange(24.0).cos().view(8, 3).to(dtype)

    def train(self, steps):
        def closure():
            output = self.model(self.x)
            return l1_loss(output, self.x[:, :1], mu=self.optimizer.mu, reduction=self.reduction)

        for _ in range(steps):
            self.optimizer.step(closure)
            self.scheduler.step()

    def outcome(self):
        swarm = self.optimizer.particles if self.reduction == "mean" else self.optimizer.spread
        return [swarm, self.optimizer.mu, dict(self.model.state_dict())]

    def state_dict(self):
        parts = {
            name: getattr(self, name).state_dict() for name in ("model", "optimizer", "scheduler")
        }
        return {**parts, "outcome": self.outcome()}

    def load_state_dict(self, saved, order):
        for name in order:
            getattr(self, name).load_state_dict(saved[name])
            self.outcome()  # looking between loads must do no harm


if __name__ == "__main__":
    torch.set_num_threads(1)
    folder, results = Path(sys.argv[1]), {name: [] for name in CASES}
    for name in CASES:
        for order in (["model", "optimizer", "scheduler"], ["scheduler", "optimizer", "model"]):
            run = Run(name, seed=99)
            run.load_state_dict(torch.load(folder / f"{name}.pt", weights_only=True), order)
            run.train(5)
            results[name].append(run.outcome())
    torch.save(results, folder / "resumed.pt")
