"""Fractions, rows of each group, weights, parts and far offsets, beside the same sample in DuckDB."""

import time
from dataclasses import dataclass

import duckdb
import numpy as np

import engines
import shapes
from engines import Shell
from workloads import Data

PATHS = "FROM routes a JOIN routes b ON a.dest = b.origin JOIN routes c ON b.dest = c.origin"
TRIANGLES = "FROM edge a JOIN edge b ON a.dst = b.src JOIN edge c ON b.dst = c.src AND c.dst = a.src"
PLANE = "FROM flights a JOIN flights b ON a.plane = b.plane"
NO_EDGE = """FROM (SELECT DISTINCT src FROM edge) a, (SELECT DISTINCT dst FROM edge) b
    WHERE NOT EXISTS (SELECT 1 FROM edge c WHERE c.src = a.src AND c.dst = b.dst)"""
WALKS, STEPS = 10, 40


@dataclass
class Draw:
    name: str
    table: str
    ours: str
    peer: str


def plain(name: str, table: str, query: str) -> Draw:
    return Draw(name, table, query, query)


def weighted(name: str, table: str, rows: str, weight: str) -> Draw:
    return plain(name, table, f"SELECT {rows} ORDER BY -ln(random()) / ({weight}) LIMIT 10000")


def grouped(name: str, table: str, group: str, rows: str) -> Draw:
    """DuckDB takes no volatile sort key in a window, so the key is a column."""
    first = "QUALIFY row_number() OVER (PARTITION BY {} ORDER BY {}) <= 10"
    ours = f"SELECT {group} AS g, {rows} {first.format(group, 'random()')}"
    peer = f"SELECT * FROM (SELECT {group} AS g, random() AS r, {rows}) {first.format('g', 'r')}"
    return Draw(name, table, ours, peer)


def ranked(name: str, table: str, rows: str, groups: str, key: str, bound: str) -> Draw:
    """`rows` is a query with a place for one more column."""
    first = f"QUALIFY row_number() OVER (PARTITION BY {groups} ORDER BY {{}}) <= {bound}"
    ours = f"SELECT * FROM ({rows.format('')}) {first.format(key)}"
    return Draw(name, table, ours, f"SELECT * FROM ({rows.format(f', {key} AS r')}) {first.format('r')}")


PAIRS = f"SELECT a.dest AS x, b.dest AS y, b.distance AS miles {{}} {PLANE}"

DRAWS = [
    plain("one in 100,000 paths of 3", "routes", f"SELECT a.origin, c.dest {PATHS} WHERE random() < 0.00001"),
    plain("1% of triangles", "edge", f"SELECT a.src, b.dst {TRIANGLES} WHERE random() < 0.01"),
    grouped("10 paths of 3 from each airport", "routes", "a.origin", f"c.dest {PATHS}"),
    grouped("10 triangles at each vertex", "edge", "a.src", f"b.src, b.dst {TRIANGLES}"),
    grouped("10 non-neighbours of each vertex", "edge", "a.src", f"b.dst {NO_EDGE}"),
    weighted(
        "10,000 pairs of flights, by weight",
        "flights",
        f"a.dest, b.flight {PLANE}",
        "a.distance * b.distance",
    ),
    weighted(
        "the same, with weights over 30 powers of ten",
        "flights",
        f"a.dest, b.flight {PLANE}",
        "power(10.0, a.minute % 1500 / 100.0) * power(10.0, b.flight % 1500 / 100.0)",
    ),
    weighted(
        "10,000 triangles, by weight", "edge", f"a.src, b.dst {TRIANGLES}", "(a.src % 9 + 1.0) / (b.dst + 1)"
    ),
    weighted(
        "10,000 pairs of flights, by a sum", "flights", f"a.dest, b.flight {PLANE}", "a.distance + b.distance"
    ),
    plain(
        "pairs of flights, each with its own chance",
        "flights",
        f"SELECT a.dest, b.flight {PLANE} WHERE random() < a.distance * b.distance * 1e-10",
    ),
    ranked("10 pairs for each airport, by weight", "flights", PAIRS, "x", "-ln(random()) / miles", "10"),
    ranked(
        "one in 10,000 pairs for each airport",
        "flights",
        PAIRS,
        "x",
        "random()",
        "count(*) OVER (PARTITION BY x) / 10000",
    ),
    ranked("10 pairs for each two airports", "flights", PAIRS, "x, y", "random()", "10"),
    plain(
        "100 distinct ends of paths of 3 edges",
        "edge",
        """SELECT * FROM (SELECT DISTINCT a.src, c.dst FROM edge a JOIN edge b ON a.dst = b.src
        JOIN edge c ON b.dst = c.src) ORDER BY random() LIMIT 100""",
    ),
    Draw(
        "one of 64 parts of the pairs of flights",
        "flights",
        f"SELECT * FROM random_join('SELECT a.dest, b.flight {PLANE}', seed => 1, part => 5, parts => 64)",
        f"SELECT a.dest, b.flight {PLANE} WHERE hash(a.rowid, b.rowid) % 64 = 5 ORDER BY random()",
    ),
    plain(
        "1,000 paths of 3, after a billion",
        "routes",
        f"SELECT a.origin, c.dest {PATHS} ORDER BY random() LIMIT 1000 OFFSET 1000000000",
    ),
]


def walk_in_numpy(src: np.ndarray, dst: np.ndarray) -> float:
    """The seconds that it takes to build adjacency arrays, and to take all walks at once."""
    start, generator = time.perf_counter(), np.random.default_rng()
    neighbours, degrees = dst[np.argsort(src)], np.bincount(src)
    firsts = np.cumsum(degrees) - degrees
    steps = [np.repeat(np.flatnonzero(degrees), WALKS)]
    for _ in range(STEPS):
        here = steps[-1]
        steps.append(
            neighbours[firsts[here] + (generator.random(len(here)) * degrees[here]).astype(np.int64)]
        )
    return time.perf_counter() - start


def compare_walks(shell: Shell, load: str) -> None:
    pick = "CROSS JOIN LATERAL (SELECT dst AS v FROM edge WHERE src = w{}.v ORDER BY random() LIMIT 1) w{}"
    columns = ", ".join(f"w{step}.v AS v{step}" for step in range(STEPS + 1))
    starts = f"(SELECT DISTINCT src AS v FROM edge) w0 CROSS JOIN range({WALKS})"
    steps = " ".join(pick.format(step, step + 1) for step in range(STEPS))
    ours = shell.time_statement([load], f"SELECT {columns} FROM {starts} {steps}")
    edges = duckdb.connect().execute(load).execute("SELECT src, dst FROM edge").fetchnumpy()
    theirs = min(walk_in_numpy(np.asarray(edges["src"]), np.asarray(edges["dst"])) for _ in range(3))
    print(f"\n{WALKS} walks of {STEPS} steps from each vertex: {ours:.3f} s, and {theirs:.3f} s in NumPy")


def compare(shell: Shell, data: Data, cap: float) -> None:
    print("\n| Sample | random_join | DuckDB | Times faster |\n|---|--:|--:|--:|")
    statements = shapes.loads(data)
    for draw in DRAWS:
        setup = [statements[draw.table]]
        ours = shell.time_statement(setup, draw.ours)
        peer = engines.time_query("DuckDB", setup, draw.peer, None, cap)
        cell, floor = (f"{peer:.2f} s", "") if peer < cap else (f"> {cap:g} s", "> ")
        print(f"| {draw.name} | {ours:.3f} s | {cell} | {floor}{peer / ours:,.0f} |", flush=True)
    compare_walks(shell, statements["edge"])
