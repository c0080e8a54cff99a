"""Train the libraries' nets on digits. Methods and nets left out keep their stored results."""

import argparse
import itertools

import torch
from tqdm import tqdm

from ..report import publish
from . import fashion, libraries

METHODS = ("samplewise", "Adam")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
parser.add_argument("--nets", nargs="*", default=list(libraries.NETS), choices=libraries.NETS)
parser.add_argument("--update-docs", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)

with torch.no_grad():
    for method, name in tqdm(list(itertools.product(args.methods, args.nets))):
        fashion.measure(name, method, libraries.make, "libraries")
publish(
    "libraries", fashion.scores(libraries.NETS, METHODS, "libraries"), update_docs=args.update_docs
)
