"""Train every task with every method. Methods left out keep their stored results."""

import argparse
import itertools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import tqdm

from ..report import IMAGES, publish, table
from . import ablation, run
from .methods import METHODS, SCORE_EVERY, STEPS
from .tasks import TASKS, make


def curves(task: str) -> dict[str, np.ndarray]:
    stored = {method: run.load(method) for method in METHODS}
    return {method: np.array(by[task]["curves"]) for method, by in stored.items() if task in by}


def scores() -> str:
    rows = []
    for task in TASKS:
        finals = {method: runs[:, -1] for method, runs in curves(task).items()}
        medians = {method: np.median(final) for method, final in finals.items() if method != "Adam"}
        best = (max if make(task, 0).maximize else min)(medians.values())
        cells = dict.fromkeys(METHODS, "not run")
        for method, final in finals.items():
            bold = "**" if medians.get(method) == best else ""
            spread = f"{final.min():.3g}–{final.max():.3g}"
            cells[method] = f"{bold}{np.median(final):.3g}{bold} ({spread})"
        rows.append([task, *cells.values()])
    return table(["task", *METHODS], rows)


def plot(folder: Path) -> None:
    figure, panels = plt.subplots(3, 3, figsize=(11, 8.5), layout="constrained")
    steps = np.arange(SCORE_EVERY, STEPS + 1, SCORE_EVERY)
    for panel, task in zip(panels.flat, TASKS, strict=True):
        for method, runs in curves(task).items():
            style = {"samplewise": {"linewidth": 2.5, "zorder": 3}, "Adam": {"linestyle": ":"}}
            color = f"C{list(METHODS).index(method)}"
            panel.plot(steps, np.median(runs, 0), color, label=method, **style.get(method, {}))
        if make(task, 0).maximize:
            panel.set(title=f"{task}: test accuracy, %", ylim=(60, 100))
        else:
            panel.set(title=f"{task}: error", yscale="log")
    figure.supxlabel("step")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "training.png", dpi=80)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=TASKS)
parser.add_argument("--ablation", action="store_true")
parser.add_argument("--update-docs", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)
warnings.filterwarnings("ignore", module="cma")

for method, task in tqdm(list(itertools.product(args.methods, args.tasks))):
    run.measure(task, method)
publish("training", scores(), update_docs=args.update_docs)
plot(IMAGES if args.update_docs else Path("runs/training"))
if args.ablation:
    publish("ablation", ablation.run(), update_docs=args.update_docs)
