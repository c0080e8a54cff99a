"""Train the Fashion-MNIST nets. Methods and tasks left out keep their stored results."""

import argparse
import itertools
from pathlib import Path

import torch
from tqdm import tqdm

from ..report import IMAGES, publish
from . import fashion, race
from .tasks import TASKS

PARTS = {
    "fashion": fashion.scores,
    "fine-tuning": fashion.fine_tuning,
    "race": lambda: race.race(IMAGES if args.update_docs else Path("runs/networks")),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--methods", nargs="*", default=fashion.CONTENDERS, choices=fashion.CONTENDERS)
parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=TASKS)
parser.add_argument("--parts", nargs="*", default=list(PARTS), choices=PARTS)
parser.add_argument("--update-docs", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)

with torch.no_grad():
    for method, task in tqdm(list(itertools.product(args.methods, args.tasks))):
        fashion.measure(task, method)
    for part in args.parts:
        publish(part, PARTS[part](), update_docs=args.update_docs)
