"""Trains with each private name of torch hidden in turn, each time in a fresh fork."""

import os
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import torch
import torch._dynamo
from torch import nn

SOURCE = (Path(__file__).parents[2] / "torch_scbo/_common/private.py").read_text("utf-8")
NAMES = [
    *re.findall(r'"(torch[\w.]*:[\w.]+)"', SOURCE),
    *(f"torch:_C._functorch.{name}" for name in re.findall(r'_functorch\(\s*"(\w+)"', SOURCE)),
    *(f"torch:{name}" for name in re.findall(r'_function\("(\w+)"', SOURCE)),
]


def train_without(name):
    # Torch itself needs some of these, so the name is gone only while the package is imported.
    owner, attribute = re.fullmatch(r"(.*)[:.](\w+)", name).groups()
    owner = pkgutil.resolve_name(owner)
    kept = vars(owner)[attribute]
    delattr(owner, attribute)
    from torch_scbo import SCBO
    from torch_scbo._common import private
    from torch_scbo.functional import hinge_loss

    setattr(owner, attribute, kept)
    for method, reduction in (("sustained", "mean"), ("samplewise", "none")):
        torch.manual_seed(0)
        model, x = (
            nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)),
            torch.randn(32, 2),
        )
        optimizer, plain = SCBO(model.parameters(), 12, method=method), nn.BatchNorm1d(4)

        def closure(model=model, x=x, reduction=reduction):
            return hinge_loss(model(x), x[:, :1].sign(), reduction=reduction)

        with warnings.catch_warnings(record=True, action="always") as caught:
            losses = []
            for _ in range(30):
                losses.append(optimizer.step(closure))
                plain(model[0](x))
        assert losses[-1] < 0.7 * losses[0]
        torch.testing.assert_close(model[1].running_mean, plain.running_mean)
        assert [attribute in str(w.message) for w in caught] == [True] * len(private.MISSING)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in NAMES:
        if (child := os.fork()) == 0:
            train_without(name)
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            sys.exit(f"failed without {name}")
    print(len(NAMES))
