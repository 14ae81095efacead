"""Labelled patterns of 8 to 32 vertices, cut out of graphs: the time for 1,000 rows, and for a count."""

import itertools
import math
import statistics
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np

from engines import Shell
from workloads import TRIANGLE, Data, quoted

PATTERNS, PATIENCE = 10, 5.0
#: The name of each graph, its number of labels, and whether each edge keeps only one direction.
GRAPHS = [("wiki", 100, False), ("wiki", 30, True), ("facebook", 300, False), ("gnutella", 10, False)]


@dataclass
class Pattern:
    labels: list[int]
    edges: list[tuple[int, int]]

    def sql(self) -> str:
        """One alias for each edge, and `<>` between the vertices of one label."""
        columns: dict[int, str] = {}
        conditions = []
        for number, edge in enumerate(self.edges):
            for vertex, end in zip(edge, (f"e{number}.src", f"e{number}.dst"), strict=True):
                conditions.append(f"{end}_label = {self.labels[vertex]}")
                if columns.setdefault(vertex, end) != end:
                    conditions.append(f"{end} = {columns[vertex]}")
        alike = (
            pair for pair in itertools.combinations(columns, 2) if len({self.labels[v] for v in pair}) == 1
        )
        conditions += [f"{columns[a]} <> {columns[b]}" for a, b in alike]
        selected = ", ".join(f"{column} AS v{vertex}" for vertex, column in columns.items())
        tables = ", ".join(f"edge e{number}" for number in range(len(self.edges)))
        return f"SELECT {selected} FROM {tables} WHERE {' AND '.join(conditions)}"


class Graph:
    def __init__(self, rows: list[tuple[int, int, int, int]], is_directed: bool) -> None:
        self.labels = {vertex: label for row in rows for vertex, label in zip(row[:2], row[2:], strict=True)}
        self.edges = {(src, dst) for src, dst, *_ in rows if is_directed or src < dst}
        self.neighbours: dict[int, list[int]] = defaultdict(list)
        for src, dst in sorted(self.edges):
            self.neighbours[src].append(dst)
            self.neighbours[dst].append(src)

    def pattern(self, size: int, rng: np.random.Generator) -> Pattern:
        """The vertices of a random walk with its edges, and as many more among them, so it has a match."""
        walk: list[int] = []
        starts = sorted(self.neighbours)
        while len(set(walk)) < size:
            is_stuck = not walk or len(walk) > 50 * size
            walk = (
                [int(rng.choice(starts))] if is_stuck else [*walk, int(rng.choice(self.neighbours[walk[-1]]))]
            )
        places = {vertex: place for place, vertex in enumerate(dict.fromkeys(walk))}
        among = [pair for pair in itertools.permutations(places, 2) if pair in self.edges]
        steps = {frozenset(step) for step in itertools.pairwise(walk)}
        among.sort(key=lambda edge: (frozenset(edge) not in steps, rng.random()))
        edges = [(places[src], places[dst]) for src, dst in among[: len(steps) + size]]
        return Pattern([self.labels[vertex] for vertex in places], sorted(edges, key=max))


def seconds(shell: Shell, load: str, query: str) -> float:
    try:
        return Shell(shell.path, PATIENCE).time_statement([load], query)
    except TimeoutError:
        return math.inf


def labelled(data: Data, name: str, labels: int, is_directed: bool) -> tuple[str, Path]:
    work = data.graph("", TRIANGLE, name, None)
    columns = ", ".join(f"(hash({end}) % {labels})::INT AS {end}_label" for end in ("src", "dst"))
    kept = "(src < dst) = (hash(least(src, dst), greatest(src, dst)) % 2 = 0)" if is_directed else "true"
    title = f"{work.name.removeprefix(', ')}{', directed' * is_directed}, {labels} labels"
    return title, data.table(
        title, lambda _: f"SELECT *, {columns} FROM {quoted(work.tables['edge'])} WHERE {kept}"
    )


def compare(shell: Shell, data: Data) -> None:
    print("\n| Graph | Vertices | Most edges | 1,000 rows | A count to within 10% | Both within a second |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, labels, is_directed in GRAPHS:
        title, path = labelled(data, name, labels, is_directed)
        graph = Graph(duckdb.execute(f"FROM {quoted(path)}").fetchall(), is_directed)
        load, rng = f"CREATE TABLE edge AS SELECT * FROM {quoted(path)}", np.random.default_rng(1)
        for size in (8, 16, 32):
            patterns = [graph.pattern(size, rng) for _ in range(PATTERNS)]
            drawing = [
                seconds(shell, load, f"{each.sql()} ORDER BY random() LIMIT 1000") for each in patterns
            ]
            counts = [f"SELECT * FROM random_join_count('{each.sql()}', error => 0.1)" for each in patterns]
            counting = [seconds(shell, load, count) for count in counts]
            quick = sum(max(times) <= 1 for times in zip(drawing, counting, strict=True))
            medians = " | ".join(f"{statistics.median(times):.3f} s" for times in (drawing, counting))
            edges = max(len(each.edges) for each in patterns)
            print(f"| {title} | {size} | {edges} | {medians} | {quick} of {PATTERNS} |", flush=True)
