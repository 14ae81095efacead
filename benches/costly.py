"""Queries that cost more than the others suggest, or that have no peer."""

from engines import Shell
from workloads import CLIQUE5, TRIANGLE, Data

EVENTS = """CREATE TABLE event AS
    SELECT value AS id, value * value % 1000003 * 999983 + value AS t FROM range(2000000)"""
BAND = """SELECT a.id, b.t FROM event a JOIN event b ON b.t BETWEEN a.t AND a.t + 10000000
    ORDER BY random() LIMIT 10000"""


def compare(shell: Shell, data: Data) -> None:
    print("\n| Query | Time | Peak memory |\n|---|--:|--:|")
    cliques = data.graph("a count of 5-cliques", CLIQUE5, "web", None)
    bow_ties = data.graph("100,000 pairs of triangles at a vertex", "xy yz zx xu uv vx", "web", 10**5)
    tree = data.graph("1M triangles by the tree method", TRIANGLE, "facebook", 10**6)
    atoms = ", ".join(f"'{atom}'" for atom in cliques.atoms)
    for name, statements in (
        (cliques.name, [*cliques.loads(), f"SELECT estimate, exact FROM random_join_count({atoms})"]),
        (bow_ties.name, [*bow_ties.loads(), bow_ties.sampled(bow_ties.limit)]),
        (tree.name, [*tree.loads(), "SET random_join.method = 'tree'", tree.sampled(tree.limit)]),
        ("a band over 2M far-apart values", [EVENTS, f"SELECT count(*), max(id), max(t) FROM ({BAND})"]),
    ):
        timing = shell.time_on_files(statements)
        print(f"| {name} | {timing.seconds:.2f} s | {timing.peak_mb:,.0f} MB |", flush=True)
