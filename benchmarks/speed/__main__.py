"""Time and memory of a step, beside peers and beside the bare products."""

import argparse

from ..report import machine, publish
from . import memory, packages, timing
from .workloads import WORKLOADS


def main() -> None:
    parts = {
        "steps": lambda: f"{timing.steps(args.workloads)}\nMeasured on {machine()}.",
        "packages": packages.speed_ups,
        "to-95": timing.time_to_95,
        "logging": timing.logging,
        "growth": memory.growth,
        "large": memory.large,
        "samplewise-step": timing.samplewise,
        "samplewise-depth": timing.depth,
        "samplewise-growth": lambda: memory.growth("samplewise"),
        "endurance": memory.endurance,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    for name in args.parts:
        publish(name, parts[name](), update_docs=args.update_docs)


if __name__ == "__main__":
    main()
