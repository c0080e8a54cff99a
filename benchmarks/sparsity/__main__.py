"""Sparse models. Recovery solvers that are left out keep their stored results."""

import argparse
from pathlib import Path

import torch
from tqdm import tqdm

from ..report import IMAGES, publish
from . import digits, inputs, outliers, pruning, recovery


def recovered() -> str:
    for name in tqdm(args.solvers):
        recovery.measure(name)
    return recovery.rates(IMAGES if args.update_docs else Path("runs/sparsity"))


PARTS = {
    "recovery": recovered,
    "outliers": outliers.run,
    "pruning": pruning.run,
    "inputs": inputs.run,
    "sparse digits": digits.ablation,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="*", default=list(PARTS), choices=PARTS)
parser.add_argument(
    "--solvers", nargs="*", default=list(recovery.SOLVERS), choices=recovery.SOLVERS
)
parser.add_argument("--update-docs", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)
for part in args.parts:
    publish(part, PARTS[part](), update_docs=args.update_docs)
