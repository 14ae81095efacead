"""Reproduces the paper's experiments: Q_A, Q_Δ and Q_S for every variant, both baselines and `flat`."""

import argparse
import json
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import graphs

ROOT = Path(__file__).resolve().parent.parent
QUERIES = {
    "Q_A": "ab=follow ac=bought bc=bought ad=bought bd=bought",
    "Q_Δ": "ab=follow bc=follow ca=follow",
    "Q_S": "ab=follow bc=follow ca=follow cd=follow da=follow bd=follow",
}
COLOURS = {
    "P": "C7",
    "L": "C0",
    "M": "C1",
    "B": "C2",
    "NWCO": "C4",
    "PGM": "C3",
    "tree": "C6",
    "flat": "black",
}
DASHES = {"": ":", "-A": "--", "-AS": "-"}
ALGORITHMS = [level + bounds for level in "PLMB" for bounds in DASHES] + ["NWCO", "PGM", "tree", "flat"]


@dataclass
class Run:
    total: int
    rows: int
    curve: list[float]  # seconds until each whole percent of the rows
    first: list[float]  # seconds until each of the first 150 rows
    early: list[float]  # percentiles of the delay over the first 5% of the rows
    all: list[float]  # and over all that were emitted


Results = dict[str, dict[str, Run]]


def write_tables(edges: Path | None, folder: Path) -> None:
    """The graph, and for Q_A 20 purchases by each of its vertices among 400 items."""
    follow = graphs.read(edges) if edges else graphs.rmat(12, 4000)
    customers = np.unique(follow).repeat(20)
    items = np.random.default_rng(1).integers(400, size=len(customers))
    np.savetxt(folder / "follow", follow, fmt="%d")
    np.savetxt(folder / "bought", graphs.distinct(np.column_stack([customers, items])), fmt="%d")
    print(f"follow has {len(follow):,} rows")


def measure(algorithm: str, query: str, seconds: float, folder: Path) -> Run:
    atoms = [atom.replace("=", f"={folder}/") for atom in QUERIES[query].split()]
    cargo = ["cargo", "run", "--quiet", "--release", "-p", "random-join-renum", "--example", "experiment"]
    command = [*cargo, "--", algorithm, str(seconds), *atoms]
    return Run(**json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout))


def style(algorithm: str) -> tuple[str, str]:
    level = algorithm.partition("-")[0]
    return COLOURS[level], DASHES[algorithm[1:]] if len(level) == 1 else "-"


def draw_times(results: Results, path: Path) -> None:
    figure, (*whole, start) = plt.subplots(1, 4, figsize=(15, 4), layout="constrained")
    for axes, (query, runs) in zip(whole, results.items(), strict=True):
        axes.set(title=query, xlabel="rows emitted (%)", yscale="log")
        for name, run in runs.items():
            colour, dashes = style(name)
            axes.plot(range(1, len(run.curve) + 1), run.curve, color=colour, linestyle=dashes)
    start.set(title="Q_Δ, first rows", xlabel="rows emitted", yscale="log")
    for name, run in results["Q_Δ"].items():
        colour, dashes = style(name)
        start.plot(range(1, len(run.first) + 1), run.first, color=colour, linestyle=dashes, label=name)
    whole[0].set_ylabel("elapsed seconds")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)


def draw_delays(results: Results, path: Path) -> None:
    figure, panels = plt.subplots(2, 3, figsize=(15, 6), layout="constrained", sharex=True, sharey="col")
    for (top, bottom), (query, runs) in zip(panels.T, results.items(), strict=True):
        for axes, title, part in ((top, "first 5% of rows", "early"), (bottom, "all rows emitted", "all")):
            axes.set(title=f"{query}, {title}", yscale="log")
            for place, (name, run) in enumerate(runs.items()):
                if delays := getattr(run, part):
                    box = dict(zip(("whislo", "q1", "med", "q3", "whishi"), delays, strict=True))
                    fill = {"facecolor": style(name)[0], "alpha": 0.6}
                    axes.bxp([box], [place], widths=0.6, showfliers=False, patch_artist=True, boxprops=fill)
            axes.set_xticks(range(len(runs)), runs, rotation=60)
    figure.supylabel("seconds between rows")
    figure.savefig(path, dpi=90)


def summary(run: Run) -> str:
    return f"{run.curve[-1]:.3g} s" if run.rows == run.total > 0 else f"{run.rows / max(run.total, 1):.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges", nargs="?", type=Path, help="an edge list; without it, an R-MAT graph")
    parser.add_argument("--seconds", type=float, default=3, help="the time after which a run is stopped")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs/images", help="where the figures go")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write_tables(options.edges, Path(name))
        results = {q: {a: measure(a, q, options.seconds, Path(name)) for a in ALGORITHMS} for q in QUERIES}
    print(
        "| | " + " | ".join(f"{query}, {runs['flat'].total:,} rows" for query, runs in results.items()) + " |"
    )
    print("|---|--:|--:|--:|")
    for algorithm in ALGORITHMS:
        print(f"| {algorithm} | " + " | ".join(summary(runs[algorithm]) for runs in results.values()) + " |")
    options.figures.mkdir(parents=True, exist_ok=True)
    draw_times(results, options.figures / "paper-time.png")
    draw_delays(results, options.figures / "paper-delay.png")


if __name__ == "__main__":
    main()
