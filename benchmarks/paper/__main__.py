"""Rerun every experiment of the paper."""

import argparse
import itertools
from pathlib import Path

from tqdm import tqdm

from ..report import IMAGES, publish
from . import figures, published, runs, tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each cell of a table")
    parser.add_argument("--quick", action="store_true", help="4 runs of a fiftieth of the steps")
    parser.add_argument("--update-docs", action="store_true", help="else figures go to runs/paper")
    args = parser.parse_args()
    if args.quick and args.update_docs:
        parser.error("--quick only shows that the code runs; its figures mean nothing")
    count = 4 if args.quick else args.runs
    runs.STEP_SHARE = 0.02 if args.quick else 1.0
    folder = IMAGES if args.update_docs else Path("runs/paper")
    folder.mkdir(parents=True, exist_ok=True)

    for setup, problem in tqdm(list(itertools.product(tables.every_setup(), tables.PROBLEMS))):
        runs.cell(problem, setup, count)
    figures.snapshots(folder)
    figures.surfaces(folder)
    figures.success_rates(folder, count)
    sections = {
        "error bound": figures.trajectories(folder, draws=200 * count),
        "gradient method": figures.gradient_starts(folder),
        "by N": tables.rates(tables.BY_COUNT, count, published.RATES_BY_COUNT),
        "by beta": tables.rates(tables.BY_BETA, count, published.RATES_BY_BETA),
        "CBO by N": tables.rates(tables.COMPARED_BY_COUNT, count, published.COMPARED_BY_COUNT),
        "CBO by beta": tables.rates(tables.COMPARED_BY_BETA, count, published.COMPARED_BY_BETA),
        "suspects": tables.suspects(count),
        "shifted minimisers": tables.rates(tables.SHIFTED, count),
    }
    for name, text in sections.items():
        publish(name, text, update_docs=args.update_docs)


main()
