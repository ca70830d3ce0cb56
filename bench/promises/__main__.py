"""Measure every promise, and write docs/reference/guarantees.md."""

import importlib
import sys
from pathlib import Path

from bench.report import Report

TOPICS = ("low_rank", "operators", "products", "sampling", "leverage", "columns", "least_squares")
PAGE = Path(__file__).parents[2] / "docs" / "reference" / "guarantees.md"
INTRODUCTION = """\
# Guarantees

What each method promises, beside the value measured on real data. `python -m bench.promises` writes
this page. Each promise is also a seeded test in `tests/promises`, with its false-alarm rate.

Aₖ is the best rank-k approximation of A, and σⱼ its singular values. The data is Fashion-MNIST
(Xiao, Rasul and Vollgraf, Zalando Research) and New York's flights of 2013 (nycflights13).
"""


def main() -> None:
    sections, broken = [INTRODUCTION], []
    for topic in TOPICS:
        module = importlib.import_module(f"bench.promises.{topic}")
        promises = list(module.run())
        broken += [each.claim for each in promises if not each.measured <= each.bound]
        rows = [
            {
                "promise": each.claim,
                "setting": each.setting,
                "bound": f"{each.bound:.4g}",
                "measured": f"{each.measured:.4g}",
            }
            for each in promises
        ]
        sections.append(f"## {Report(str(module.__doc__).rstrip('.'), rows, [])}".rstrip() + "\n")
        print(sections[-1], flush=True)
    PAGE.write_text("\n".join(sections))
    if broken:
        sys.exit(f"Beyond the bound: {'; '.join(broken)}")


if __name__ == "__main__":
    main()
