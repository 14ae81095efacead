"""Samples of tables that change between queries."""

import re
import statistics
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib.pyplot as plt

from engines import Shell
from workloads import CLIQUE4, TRIANGLE, Data, Workload, quoted

ROWS = 1000  # of one insert
FIRST_ROWS = 150 * ROWS  # of the table in the long run
SEEDED = "SET random_join.seed = 1"
PRINTED = re.compile(r"^Elapsed ([\d.]+) seconds", re.MULTILINE)


@dataclass
class Change:
    work: Workload
    table: str
    new_rows: str  # a query on that table

    def insert(self) -> str:
        return f"INSERT INTO {self.table} {self.new_rows} LIMIT {ROWS}"

    def delete(self) -> str:
        """Several hundred rows from all over the table."""
        key = "src" if self.table == "edge" else "l_suppkey"
        return f"DELETE FROM {self.table} WHERE CAST({key} AS VARCHAR) LIKE '%7777'"


def changes(data: Data) -> list[Change]:
    """Each new edge starts where an old one does, so hubs gain most. Half of them lead to new vertices."""
    ends = {
        "": "CASE WHEN dst % 2 = 0 THEN dst + 1 ELSE dst + 1000000 END",
        "hashed keys": "CASE WHEN dst % 2 = 0 THEN src ELSE dst - 1 END",
        "text keys": "CASE WHEN right(dst, 1) < '5' THEN src ELSE dst || '/new' END",
    }
    graphs = [
        (data.graph("triangles", TRIANGLE, "web", 500), ""),
        (replace(data.hashed(), name="the same, with hashed keys"), "hashed keys"),
        (replace(data.texts(), name="the same, with text keys"), "text keys"),
        (data.graph("paths of 3", "xy yz zw", "web", 500), ""),
        (data.graph("4-cycles", "xy yz zw wx", "web", 500), ""),
        (data.graph("4-cliques", CLIQUE4, "web", 500), ""),
    ]
    return [
        *(Change(work, "edge", f"SELECT src, {ends[keys]} FROM edge") for work, keys in graphs),
        Change(data.tpch("chain"), "lineitem", "SELECT * FROM lineitem"),
    ]


def last_seconds(shell: Shell, work: Workload, statements: list[str]) -> float:
    """Of a sample after the `statements`. It is the median of three processes."""
    runs = [shell.run(work, [*statements, work.sampled(work.limit)])[0] for _ in range(3)]
    return statistics.median(float(PRINTED.findall(printed)[-1]) for printed in runs)


def table(shell: Shell, data: Data) -> None:
    print(
        "\n| LIMIT 500 | First query | After an insert | After the fourth | Seeded, insert | Seeded, delete |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for change in changes(data):
        work, query, insert = change.work, change.work.sampled(change.work.limit), change.insert()
        steps = [statement for step in range(4) for statement in (query, f"{insert} OFFSET {step * ROWS}")]
        histories = [[], steps[:2], steps]
        cells = [f"{last_seconds(shell, work, history) * 1000:.0f} ms" for history in histories]
        for statement in (insert, change.delete()):
            warm, cold = (last_seconds(shell, work, [SEEDED, *before, statement]) for before in ([query], []))
            cells.append(f"{warm * 1000:.0f} of {cold * 1000:.0f} ms")
        print(f"| {work.name} | {' | '.join(cells)} |", flush=True)


@dataclass
class Stage:
    """A stretch of the long run, in which the table doubles."""

    rows: int  # at its end
    seconds: float  # the mean of a query
    cold_seconds: float  # of a query with no cache, at its end
    rows_indexed: float  # for each inserted row
    bytes_per_row: float  # that the queries add to the process's peak memory


def stage(shell: Shell, work: Workload, rows: int) -> Stage:
    """Inserts a graph's edges a few at a time up to so many `rows`, with a sample after each insert."""
    source, query = quoted(work.tables["edge"]), work.sampled(work.limit)
    loads = [
        f"CREATE TABLE source AS SELECT *, row_number() OVER () AS place FROM {source} LIMIT {rows}",
        f"CREATE TABLE edge AS SELECT src, dst FROM source WHERE place <= {FIRST_ROWS}",
    ]
    # `abs` copies the rows. As a filter leaves them, each insert would add buffers for a whole batch.
    insert = "INSERT INTO edge SELECT abs(src), abs(dst) FROM source WHERE place > {} AND place <= {}"
    inserts = [insert.format(first, first + ROWS) for first in range(FIRST_ROWS, rows, ROWS)]
    steps = [statement for insert in inserts for statement in (insert, f"EXPLAIN ANALYZE {query}")]
    printed, peak_mb = shell.execute([*loads, query, *steps])
    _, idle_mb = shell.execute([*loads, *inserts])

    last = rows // 2 // ROWS
    seconds = [float(text) for text in PRINTED.findall(printed)[-2 * last + 1 :: 2]]
    indexed = [int(text) for text in re.findall(r"\brows_indexed=(\d+)", printed)[-last:]]
    return Stage(
        rows=rows,
        seconds=statistics.mean(seconds),
        cold_seconds=shell.time_on_files(
            [f"CREATE TABLE edge AS SELECT * FROM {source} LIMIT {rows}", query]
        ).seconds,
        rows_indexed=statistics.mean(indexed) / ROWS,
        bytes_per_row=(peak_mb - idle_mb) * 1e6 / rows,
    )


def draw(stages: list[Stage], path: Path) -> None:
    figure, (time, memory) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    rows = [measured.rows for measured in stages]
    time.plot(
        rows,
        [measured.cold_seconds / ROWS * 1e6 for measured in stages],
        "o-",
        color="C1",
        label="indexing anew",
    )
    time.plot(
        rows, [measured.seconds / ROWS * 1e6 for measured in stages], "o-", color="C0", label="random_join"
    )
    time.set_ylabel("µs for each inserted row")
    time.legend(frameon=False)
    memory.plot(rows, [measured.bytes_per_row for measured in stages], "o-")
    memory.set_ylabel("peak bytes for each row")
    for axes in (time, memory):
        axes.set(xscale="log", xlabel="millions of rows in the table", ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.set_xticks(rows, [f"{count / 1e6:g}" for count in rows])
        axes.minorticks_off()
    figure.savefig(path, dpi=90)


def compare(shell: Shell, data: Data, figure: Path) -> None:
    table(shell, data)
    work = data.graph("triangles", TRIANGLE, "web", 500)
    stages = [stage(shell, work, FIRST_ROWS * 2**power) for power in range(1, 6)]
    print("\n| Up to rows | Mean query | Indexing anew | Indexed for each new row | Bytes for each row |")
    print("|--:|--:|--:|--:|--:|")
    for measured in stages:
        times = f"{measured.seconds * 1000:.1f} ms | {measured.cold_seconds * 1000:.0f} ms"
        print(f"| {measured.rows:,} | {times} | {measured.rows_indexed:.1f} | {measured.bytes_per_row:.0f} |")
    draw(stages, figure)
