"""Print the counts behind "The evidence" in docs/accuracy.md, against dense algebra.

    python analysis/benchmarks/campaign.py [CASES] [FIRST_SEED]

The 560 cases take about three minutes on one core. Nothing in the table is a time. After tuning
the diagnostics on these graphs, take another first seed for the manual.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

from families import FAMILIES, outcomes

LIMIT = 0.05


def row(name, cases):
    quiet = [(cavity.error, levels) for cavity, _, levels in cases if not cavity.is_warned]
    warned = [cavity for cavity, *_ in cases if cavity.is_warned]
    figures = [abs(each.attrs.get("loop_error", np.inf) - each.error) for each in warned]
    cells = [
        len(cases),
        f"{100 * max(auto.error for _, auto, _ in cases):.2f} %",
        len(warned),
        f"{100 * max(figures, default=0):.1f} %",
        sum(error > LIMIT for error, _ in quiet),
        sum(error > LIMIT + levels for error, levels in quiet),
        f"{100 * max((error for error, _ in quiet), default=0):.1f} %",
    ]
    return f"| {name} | {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=int, nargs="?", default=560)
    parser.add_argument("first_seed", type=int, nargs="?", default=50_000)
    arguments = parser.parse_args()

    found = {family: [] for family in FAMILIES}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.cases):
        family = list(FAMILIES)[seed % len(FAMILIES)]
        n = int(300 * 6 ** np.random.default_rng([seed, 1]).uniform())
        cavity, auto, levels = outcomes(family, n, seed)
        found[family].append((cavity, auto, levels))
        if auto.is_warned or auto.error > 0.01 or (not cavity.is_warned and cavity.error > LIMIT):
            print(
                f"{family}, n = {n}, seed {seed}: cavity {cavity.error:.1%} with up to "
                f"{levels:.1%} from single levels, auto {auto.error:.1%}",
                file=sys.stderr,
            )
    titles = "Family", "Cases", "Worst `auto`", "Cavity warned", "Its figure off by at most"
    titles += "Silent, over 5 %", "Of those, beyond single levels", "Worst silent"
    print("|", " | ".join(titles), "|\n|---" + "|--:" * 7 + "|")
    for family, cases in found.items():
        print(row(family.capitalize(), cases))
    print(row("All", [case for cases in found.values() for case in cases]))


if __name__ == "__main__":
    main()
