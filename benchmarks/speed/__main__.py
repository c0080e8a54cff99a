"""Time and memory of a step, beside peers and beside the bare products."""

import argparse

import torch

from ..report import machine, publish
from . import memory, packages, timing
from .workloads import WORKLOADS

ON_ANY_DEVICE = ["steps", "logging", "samplewise-step", "samplewise-depth"]


def main() -> None:
    parts = {
        "steps": lambda: f"{timing.steps(args.workloads)}\nMeasured on {args.device}: {machine()}.",
        "packages": packages.speed_ups,
        "to-95": timing.time_to_95,
        "logging": timing.logging,
        "growth": memory.growth,
        "large": memory.large,
        "samplewise-step": timing.samplewise,
        "samplewise-depth": timing.depth,
        "samplewise-growth": lambda: memory.growth("samplewise"),
        "endurance": lambda: memory.apart(memory.endurance),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--update-docs", action="store_true")
    parser.add_argument("--device", default="cpu", help="such as cuda or mps")
    args = parser.parse_args()
    possible = list(parts) if args.device == "cpu" else ON_ANY_DEVICE
    if args.device != "cpu" and (args.update_docs or set(args.parts or ()) - set(possible)):
        parser.error(f"off the CPU, only these parts run, and they are not published: {possible}")
    if args.device != "cpu":  # a default device slows every torch call, for all contenders alike
        torch.set_default_device(args.device)
    for name in args.parts or possible:
        publish(name, parts[name](), update_docs=args.update_docs)


if __name__ == "__main__":
    main()
