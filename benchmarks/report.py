"""Results, stored as JSON and written as Markdown into the docs between a pair of markers."""

import argparse
import json
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
RESULTS = ROOT / "benchmarks" / "results"


def stored(name: str) -> dict[str, Any]:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def store(name: str, results: dict[str, Any]) -> None:
    path = RESULTS / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results) + "\n")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, text: str, *, update_docs: bool) -> None:
    """Print `text`, and if asked put it between `<!-- name -->` and `<!-- end -->` in the docs."""
    print(f"\n{name}\n{text}", flush=True)
    if not update_docs:
        return
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    everywhere = (page for name in ("docs", "benchmarks") for page in (ROOT / name).rglob("*.md"))
    pages = [page for page in everywhere if pattern.search(page.read_text())]
    if not pages:
        raise LookupError(f"no page has the marker <!-- {name} -->")
    for page in pages:
        page.write_text(pattern.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text()))


def main(name: str, run: Callable[[], str], description: str | None) -> None:
    """The command line of a benchmark with one table and one thread."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--update-docs", action="store_true")
    update_docs = parser.parse_args().update_docs
    torch.set_num_threads(1)
    publish(name, run(), update_docs=update_docs)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    return f"{processor}, torch {torch.__version__}, threads: {torch.get_num_threads()}"
