"""Switch off each rule of the samplewise method in turn."""

import statistics
import warnings
from collections.abc import Iterator

from tqdm import tqdm

from ..report import main, table
from .rules import RULES
from .tasks import TASKS, score

SEEDS = range(5)


def median(task: str) -> str:
    """A run that diverges counts as the worst."""

    def scores() -> Iterator[float]:
        for seed in SEEDS:
            try:
                yield score(task, seed)
            except FloatingPointError:
                yield float("inf")

    found = sorted(scores())
    return f"{statistics.median(found):.3g} ({found[0]:.3g}–{found[-1]:.3g})".replace("inf", "∞")


def run() -> str:
    defaults, rows = {task: median(task) for task in tqdm(TASKS)}, []
    for rule, (switch, *tasks) in tqdm(RULES.items()):
        with switch, warnings.catch_warnings(action="ignore"):
            rows += [[rule, task, defaults[task], median(task)] for task in tasks]
    return table(["rule", "task", "with it", "without"], rows)


if __name__ == "__main__":
    main("samplewise ablation", run, __doc__)
