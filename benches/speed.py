"""Times `random_join` beside DuckDB and DataFusion, and measures how it scales.

Every engine has its tables in memory before the clock starts, except in the parts `lake` and `external`,
which read files. The clock covers planning, index building and all the rows.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt

import costly
import costs
import draws
import engines
import estimates
import external
import generated
import growth
import lake
import package
import patterns
import shapes
import workloads
from engines import Shell
from workloads import Workload

ROOT = Path(__file__).resolve().parent.parent


def compare(shell: Shell, works: list[Workload], cap: float, figure: Path) -> None:
    print("| Workload | Rows | random_join | " + " | ".join(engines.PEERS) + " | Times faster |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    times = {}
    for work in works:
        ours = shell.time(work)
        peers = {peer: engines.time_peer(peer, work, ours.rows, cap) for peer in engines.peers_for(work)}
        best = min(peers.values())
        shown = {
            peer: f"{seconds:.2f} s" if seconds < cap else f"> {cap:g} s" for peer, seconds in peers.items()
        }
        cells = " | ".join(shown.get(peer, "") for peer in engines.PEERS)
        ratio = f"{'> ' * (best >= cap)}{best / ours.seconds:,.1f}"
        print(f"| {work.name} | {ours.rows:,} | {ours.seconds:.3f} s | {cells} | {ratio} |", flush=True)
        times[work.name] = (ours.seconds, best)
    draw(times, cap, figure)


def draw(times: dict[str, tuple[float, float]], cap: float, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(9, 1.2 + 0.32 * len(times)), layout="constrained")
    places, (ours, best) = range(len(times)), zip(*times.values(), strict=True)
    axes.hlines(places, ours, best, color="lightgrey", zorder=0)
    axes.scatter(ours, places, label="random_join")
    for stopped, marker, label in (
        (False, "o", "fastest peer"),
        (True, ">", f"all peers stopped at {cap:g} s"),
    ):
        rows = [place for place in places if (best[place] >= cap) == stopped]
        axes.scatter([best[row] for row in rows], rows, color="C1", marker=marker, label=label)
    axes.set(xscale="log", xlabel="seconds")
    axes.set_yticks(places, times)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def curve(shell: Shell, work: Workload, path: Path) -> None:
    """Time against the rows drawn from a whole join, beside a peer that computes the join."""
    print(f"\n| Rows of {work.name} | random_join | DuckDB sort |\n|--:|--:|--:|")
    rows = shell.time(work).rows
    limits = [10**power for power in range(1, len(str(rows)))] + [rows]
    ours, theirs = [], []
    for limit in limits:
        sample = replace(work, limit=limit if limit < rows else None)
        ours.append(shell.time(sample).seconds)
        theirs.append(engines.time_peer("DuckDB sort", sample, limit, cap=600))
        print(f"| {limit:,} | {ours[-1]:.3f} s | {theirs[-1]:.2f} s |", flush=True)
    figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
    axes.plot(limits, theirs, "o-", color="C1", label="computing the join, then ORDER BY random() (DuckDB)")
    axes.plot(limits, ours, "o-", color="C0", label="random_join, with its indexing")
    axes.set(xscale="log", yscale="log", ylabel="seconds", xlabel=f"rows drawn from {work.name}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="center left", frameon=False)
    figure.savefig(path, dpi=100)


def scaling(shell: Shell, data: workloads.Data) -> None:
    print("\n| LIMIT 500 | Measure | At 1 | At 10 | Growth |\n|---|---|--:|--:|--:|")
    for works in data.scaled():
        first, second = ([shell.time(work, again=again) for work in works] for again in (False, True))
        for measure, unit, (small, large) in (
            ("first run", "ms", [run.seconds * 1000 for run in first]),
            ("second run", "ms", [run.seconds * 1000 for run in second]),
            ("peak memory", "MB", [run.peak_mb for run in first]),
        ):
            figures = f"{small:,.0f} {unit} | {large:,.0f} {unit} | {large / small:.1f}"
            print(f"| {works[0].name} | {measure} | {figures} |", flush=True)
    lake.scaling(shell, data)


def cores(shell: Shell, works: list[Workload]) -> None:
    print("\n| Workload | One core | Two cores | Gain |\n|---|--:|--:|--:|")
    for work in works:
        one, two = (shell.time(work, cores=count).seconds for count in (1, 2))
        print(f"| {work.name} | {one:.3f} s | {two:.3f} s | {one / two:.2f} |", flush=True)


def memory(shell: Shell, data: workloads.Data) -> None:
    print("\n| Join | Indexes and layout, bytes for each input row |\n|---|--:|")
    for work in data.shapes():
        print(f"| {work.name} | {shell.metric(work, 1, 'index_bytes') / work.input_rows():.1f} |", flush=True)
    work = data.endless()
    print(f"\n| {work.name}, up to row | Peak reserved |\n|--:|--:|")
    for rows in (1, 10**7, 10**9):
        print(f"| {rows:,} | {shell.metric(work, rows, 'peak_memory') / 1e6:.0f} MB |", flush=True)


def shards(shell: Shell, data: workloads.Data) -> None:
    work = data.shapes()[0]
    rows = len(work.atoms) * work.input_rows()
    print(f"\n| Shards of {work.name} | Rows shuffled | Largest shard | Its share of the inputs | Time |")
    print("|--:|--:|--:|--:|--:|")
    for count in (1, 8, 27, 64):
        split = replace(work, shards=count)
        shuffled, largest = (
            shell.metric(split, 500, name) if count > 1 else rows
            for name in ("rows_shuffled", "largest_shard")
        )
        seconds = shell.time(split).seconds
        print(
            f"| {count} | {shuffled:,} | {largest:,} | {largest / rows:.1%} | {seconds:.2f} s |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with the public files; missing ones are generated"
    )
    parser.add_argument("--shell", type=Path, help="a release build of random-join; without it, one is built")
    parser.add_argument("--cap", type=float, default=60, help="the seconds after which a peer is stopped")
    parser.add_argument(
        "--figure", type=Path, default=ROOT / "docs/images/speed.png", help="where the chart goes"
    )
    parser.add_argument(
        "--tables",
        type=Path,
        default=Path(tempfile.gettempdir(), "random-join-tables"),
        help="where tables are kept",
    )
    parser.add_argument(
        "--only",
        choices=[
            "peers",
            "curve",
            "generated",
            "costly",
            "shapes",
            "draws",
            "estimates",
            "patterns",
            "growth",
            "python",
            "tpch",
            "lake",
            "external",
            "scaling",
            "cores",
            "memory",
            "shards",
            "costs",
        ],
        action="append",
        help="run some parts",
    )
    options = parser.parse_args()
    shell, data = (
        Shell(options.shell or engines.build_shell(ROOT)),
        workloads.Data(options.data, options.tables),
    )
    parts = {
        "peers": lambda: compare(shell, data.compared(), options.cap, options.figure),
        "curve": lambda: curve(shell, data.whole(), options.figure.with_name("curve.png")),
        "generated": lambda: generated.compare(shell, 300, options.cap),
        "costly": lambda: costly.compare(shell, data),
        "shapes": lambda: shapes.compare(shell, data, options.cap),
        "draws": lambda: draws.compare(shell, data, options.cap),
        "estimates": lambda: estimates.compare(
            shell, data, options.cap, options.figure.with_name("interval.png")
        ),
        "patterns": lambda: patterns.compare(shell, data),
        "growth": lambda: growth.compare(shell, data, options.figure.with_name("growth.png")),
        "python": lambda: package.compare(shell, data),
        "tpch": lambda: shapes.tpch(shell, data),
        "lake": lambda: lake.compare(shell, data, options.cap),
        "external": lambda: external.compare(shell, data, options.cap),
        "scaling": lambda: scaling(shell, data),
        "cores": lambda: cores(shell, data.threaded()),
        "memory": lambda: memory(shell, data),
        "shards": lambda: shards(shell, data),
        "costs": lambda: costs.compare(ROOT, data),
    }
    for name in options.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
