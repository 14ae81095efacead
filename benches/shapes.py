"""Queries that are more than an inner equi-join, in the plain SQL that every engine runs."""

import re
from dataclasses import dataclass
from pathlib import Path

import engines
from engines import Shell
from workloads import TRIANGLE, Data, quoted

ROWS = 10_000
TPCH_TABLES = ["lineitem", "orders", "customer", "supplier", "part", "partsupp", "nation", "region"]


@dataclass
class Shape:
    name: str
    tables: tuple[str, ...]
    sql: str


SHAPES = [
    Shape(
        "an optional lookup",
        ("flights", "planes"),
        """SELECT a.flight, b.flight AS other, p.seats FROM flights a JOIN flights b ON a.plane = b.plane
        LEFT JOIN planes p ON p.plane = a.plane""",
    ),
    Shape(
        "a chain of left joins",
        ("routes",),
        """SELECT a.airline, b.dest AS via, c.dest FROM routes a
        LEFT JOIN routes b ON b.origin = a.dest AND b.airline < 'M'
        LEFT JOIN routes c ON c.origin = b.dest""",
    ),
    Shape(
        "a full join",
        ("routes", "flights"),
        "SELECT r.airline, f.flight FROM routes r FULL JOIN flights f ON r.origin = f.dest",
    ),
    Shape(
        "a left join on triangles",
        ("edge",),
        """SELECT a.src, b.src AS y, c.src AS z, d.dst FROM edge a JOIN edge b ON a.dst = b.src
        JOIN edge c ON b.dst = c.src AND c.dst = a.src LEFT JOIN edge d ON d.src = a.src AND d.dst < 10""",
    ),
    Shape(
        "pairs that are no edge",
        ("edge",),
        """SELECT a.src, b.dst FROM edge a JOIN edge b ON a.dst = b.src
        WHERE NOT EXISTS (SELECT 1 FROM edge c WHERE c.src = a.src AND c.dst = b.dst)""",
    ),
    Shape(
        "a band beside a key",
        ("flights",),
        """SELECT a.flight, b.flight AS other FROM flights a
        JOIN flights b ON b.origin = a.origin AND b.minute BETWEEN a.minute + 1 AND a.minute + 60""",
    ),
    Shape(
        "a band alone",
        ("flights",),
        """SELECT a.flight, b.flight AS other FROM flights a
        JOIN flights b ON b.minute BETWEEN a.minute AND a.minute + 600""",
    ),
    Shape(
        "overlapping intervals",
        ("flights",),
        """SELECT a.flight, b.flight AS other FROM flights a JOIN flights b
        ON a.dest = b.dest AND a.minute < b.minute + b.distance AND b.minute < a.minute + a.distance""",
    ),
    Shape(
        "either of two keys",
        ("flights",),
        """SELECT a.flight, b.flight AS other FROM flights a
        JOIN flights b ON a.plane = b.plane OR a.flight = b.flight""",
    ),
    Shape(
        "a union of two joins",
        ("flights",),
        """SELECT a.dest, b.flight FROM flights a JOIN flights b ON a.plane = b.plane
        UNION ALL SELECT a.dest, b.flight FROM flights a JOIN flights b ON a.flight = b.flight""",
    ),
]


def flights(data: Data) -> Path:
    if found := data.find("flights.csv*"):
        columns = """tailnum AS plane, flight, origin, dest, distance,
            epoch(time_hour)::BIGINT // 60 + minute AS minute"""
        return data.table(
            "flights", lambda _: f"SELECT {columns} FROM read_csv({quoted(found)}, nullstr = 'NA')"
        )
    made_up = """SELECT 'N' || hash(range, 1) % 4000 AS plane, (hash(range, 2) % 3800)::BIGINT AS flight,
        'P' || range % 3 AS origin, 'P' || hash(range, 3) % 100 AS dest,
        (hash(range, 4) % 2000)::BIGINT AS distance, (hash(range, 5) % 525600)::BIGINT AS minute
        FROM range(336000)"""
    return data.table("made-up flights", lambda _: made_up)


def loads(data: Data) -> dict[str, str]:
    """The statement that brings each table into memory."""
    files = {"flights": flights(data)}
    files |= data.routes("", "d", 1).tables | data.graph("", TRIANGLE, "wiki", None).tables
    queries = {name: f"SELECT * FROM {quoted(path)}" for name, path in files.items()}
    queries["planes"] = "SELECT plane, count(*) AS seats FROM flights WHERE plane < 'N8' GROUP BY plane"
    return {name: f"CREATE TABLE {name} AS {query}" for name, query in queries.items()}


def compare(shell: Shell, data: Data, cap: float) -> None:
    print(f"\n| {ROWS:,} rows of | random_join | " + " | ".join(engines.PEERS) + " | Times faster |")
    print("|---|--:|--:|--:|--:|--:|")
    statements = loads(data)
    for shape in SHAPES:
        setup = [statements[table] for table in shape.tables]
        shuffle = f"{shape.sql} ORDER BY random() LIMIT {ROWS}"
        ours = shell.time_statement(setup, shuffle)
        reservoir = f"SELECT * FROM ({shape.sql}) USING SAMPLE reservoir({ROWS} ROWS)"
        queries = {peer: reservoir if peer == "DuckDB sample" else shuffle for peer in engines.PEERS}
        peers = [engines.time_query(peer, setup, query, ROWS, cap) for peer, query in queries.items()]
        cells = " | ".join(f"{seconds:.2f} s" if seconds < cap else f"> {cap:g} s" for seconds in peers)
        ratio = f"{'> ' * (min(peers) >= cap)}{min(peers) / ours:,.0f}"
        print(f"| {shape.name} | {ours:.3f} s | {cells} | {ratio} |", flush=True)


def tpch(shell: Shell, data: Data) -> None:
    """A sample of each of TPC-H's queries, beside DataFusion computing it in the same shell."""
    first = data.find("q1.sql")
    if first is None:
        print("\nTPC-H's queries are left out: --data has no q1.sql to q22.sql")
        return
    print("\n| TPC-H query | Computed | Sampled | Ratio |\n|--:|--:|--:|--:|")
    setup = [
        f"CREATE TABLE {name} AS SELECT * FROM {quoted(data.tpch_file(name, 1))}" for name in TPCH_TABLES
    ]
    for number in range(1, 23):
        query = re.sub(
            r"ORDER BY[^()]*$|;\s*$", "", first.with_name(f"q{number}.sql").read_text(), flags=re.IGNORECASE
        )
        computed, sampled = (
            shell.time_statement(setup, query + tail) for tail in ("", " ORDER BY random() LIMIT 100")
        )
        print(f"| {number} | {computed:.3f} s | {sampled:.3f} s | {sampled / computed:.2f} |", flush=True)
