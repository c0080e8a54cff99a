"""Train through steps with no gradient by BlackBox, and on metrics by BlackBoxLoss."""

import argparse

import torch

from ..report import publish
from . import decisions, images, layers, text

PARTS = {
    "layers": layers.run,
    "images": images.run,
    "text": text.run,
    "solvers": lambda: decisions.run(args.methods),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="*", default=list(PARTS), choices=PARTS)
parser.add_argument("--methods", nargs="*", default=list(decisions.METHODS), help="for the solvers")
parser.add_argument("--update-docs", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)

for part in args.parts:
    publish(f"black-box {part}", PARTS[part](), update_docs=args.update_docs)
