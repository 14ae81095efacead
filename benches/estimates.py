"""`random_join_estimate`: its time beside DuckDB, and the share of its intervals that hold the truth."""

import re
import statistics
from dataclasses import dataclass
from pathlib import Path

import duckdb
import matplotlib.pyplot as plt

import engines
import shapes
from engines import Shell
from workloads import Data, quoted

SAME_DEST = "FROM delays a JOIN delays b ON a.dest = b.dest"
TRIANGLES = "FROM edge a JOIN edge b ON a.dst = b.src JOIN edge c ON b.dst = c.src AND c.dst = a.src"
GAP = "abs(a.delay - b.delay)"
#: The pairs of `SAME_DEST`, as one row for each `n` of them that agree in all that a query reads.
HISTOGRAMS = """WITH a AS (SELECT carrier, dest, delay, count(*) AS n FROM delays GROUP BY ALL),
    b AS (SELECT dest, delay, sum(n) AS n FROM a GROUP BY ALL)"""
BY_HISTOGRAMS = "FROM a JOIN b USING (dest)"
PAIRS = f"sum(a.n * b.n) FILTER (WHERE {GAP} IS NOT NULL)"
MEAN_GAP = f"sum({GAP} * a.n * b.n) / {PAIRS}"
SEEDS, ERROR = 100, 0.05


@dataclass
class Question:
    name: str
    #: It has one key and one aggregate.
    query: str
    #: The same for DuckDB, rewritten so that it computes no large join where there is such a way.
    by_hand: str


def of_flights(name: str, aggregate: str, by_hand: str) -> Question:
    return Question(
        name,
        f"SELECT a.carrier, {aggregate} {SAME_DEST} GROUP BY 1",
        f"{HISTOGRAMS} SELECT a.carrier, {by_hand} {BY_HISTOGRAMS} GROUP BY 1",
    )


def quantile_of_gaps(name: str, share: float) -> Question:
    gaps = f"SELECT carrier, {GAP} AS gap, sum(a.n * b.n) AS n {BY_HISTOGRAMS} WHERE gap >= 0 GROUP BY ALL"
    below = "sum(n) OVER (PARTITION BY carrier ORDER BY gap) / sum(n) OVER (PARTITION BY carrier) AS below"
    return Question(
        name,
        f"SELECT a.carrier, quantile_cont({GAP}, {share}) {SAME_DEST} GROUP BY 1",
        f"""{HISTOGRAMS} SELECT carrier, min(gap) FROM (SELECT *, {below} FROM ({gaps}))
        WHERE below >= {share} GROUP BY 1""",
    )


def of_triangles(name: str, aggregate: str) -> Question:
    query = f"SELECT a.src % 8, {aggregate} {TRIANGLES} GROUP BY 1"
    return Question(name, query, query)


MEAN = of_flights("mean gap between two delays", f"avg({GAP})", MEAN_GAP)
TIMED = [
    Question(
        "sum of delays, which is exact",
        f"SELECT a.carrier, sum(b.delay) {SAME_DEST} GROUP BY 1",
        """SELECT carrier, sum(total) FROM delays
        JOIN (SELECT dest, sum(delay) AS total FROM delays GROUP BY 1) USING (dest) GROUP BY 1""",
    ),
    MEAN,
    of_triangles("mean span of a triangle", "avg(abs(a.src - b.dst))"),
]
COVERED = [
    of_triangles("`count`, of triangles", "count(*)"),
    of_flights(
        "`count` with a `FILTER`",
        f"count(*) FILTER (WHERE {GAP} > 120)",
        f"sum(a.n * b.n * ({GAP} > 120)::INT)",
    ),
    of_flights("`sum`", f"sum({GAP})", f"sum({GAP} * a.n * b.n)"),
    of_flights(
        "`sum` of cubes, a heavy tail",
        "sum(greatest(power(a.delay, 3), b.delay))",
        "sum(greatest(power(a.delay, 3), b.delay) * a.n * b.n)",
    ),
    of_triangles("`sum` of inverses, over triangles", "sum(b.dst / (a.dst + 1.0))"),
    of_flights("`avg`", f"avg({GAP})", MEAN_GAP),
    of_triangles("`avg`, over triangles", "avg(abs(a.src - b.dst))"),
    of_flights(
        "a ratio of two sums",
        f"sum({GAP}) * 1.0 / sum(abs(a.delay + b.delay))",
        f"sum({GAP} * a.n * b.n) / sum(abs(a.delay + b.delay) * a.n * b.n)",
    ),
    of_flights(
        "`var_pop`",
        f"var_pop({GAP})",
        f"sum(power({GAP}, 2) * a.n * b.n) / {PAIRS} - power({MEAN_GAP}, 2)",
    ),
    of_triangles("`stddev`, over triangles", "stddev(a.dst - b.dst)"),
    of_triangles("`median`, over triangles", "median(a.dst + b.dst)"),
    quantile_of_gaps("the quantile at 0.99", 0.99),
]


def loads(data: Data) -> list[str]:
    if found := data.find("flights.csv*"):
        real = f"SELECT carrier, dest, dep_delay AS delay FROM read_csv({quoted(found)}, nullstr = 'NA')"
        delays = data.table("delays", lambda _: real)
    else:
        made_up = """SELECT 'C' || floor(log2(1 + hash(range, 1) % 60000))::INT AS carrier,
            'P' || hash(range, 2) % 100 AS dest,
            (1300 / sqrt(1 + hash(range, 3) % 50000))::BIGINT - 10 AS delay
            FROM range(336000)"""
        delays = data.table("made-up delays", lambda _: made_up)
    return [f"CREATE TABLE delays AS SELECT * FROM {quoted(delays)}", shapes.loads(data)["edge"]]


def call(question: Question, options: str) -> str:
    return f"SELECT * FROM random_join_estimate('{question.query}', {options})"


def intervals(shell: Shell, setup: list[str], calls: list[str]) -> list[tuple[str, float, float, float]]:
    """The key, the value and both ends, of each row of all `calls` that is not exact."""
    rows = re.findall(r"^(\w+),([^,]+),([^,]+),([^,]+),false$", shell.execute([*setup, *calls])[0], re.M)
    return [(key, float(value), float(low), float(high)) for key, value, low, high in rows]


def draw(shell: Shell, setup: list[str], truths: dict[str, float], path: Path) -> None:
    """One group's interval, against the seconds that the query is given."""
    budgets, key = [0.1 * 2**power for power in range(7)], min(truths)
    calls = [call(MEAN, f"error => 1e-6, seconds => {seconds}, seed => 1") for seconds in budgets]
    _, values, lows, highs = zip(
        *(row for row in intervals(shell, setup, calls) if row[0] == key), strict=True
    )
    figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
    axes.fill_between(budgets, lows, highs, alpha=0.25, label="95% interval")
    axes.plot(budgets, values, "o-", label="estimate")
    axes.axhline(truths[key], color="black", linewidth=0.8, label="true value")
    axes.set(xscale="log", xlabel="seconds", ylabel=f"mean gap for carrier {key}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def compare(shell: Shell, data: Data, cap: float, figure: Path) -> None:
    setup, oracle = loads(data), duckdb.connect()
    for statement in setup:
        oracle.execute(statement)
    print("\n| For each group, to within 1% | random_join_estimate | DuckDB | DuckDB by hand |")
    print("|---|--:|--:|--:|")
    for question in TIMED:
        ours = shell.time_statement(setup, call(question, "error => 0.01"))
        queries = dict.fromkeys([question.query, question.by_hand])
        peers = [engines.time_query("DuckDB", setup, query, None, cap) for query in queries]
        cells = " | ".join(f"{peer:.3f} s" if peer < cap else f"> {cap:g} s" for peer in peers)
        print(f"| {question.name} | {ours:.3f} s | {cells} |{' |' * (2 - len(peers))}", flush=True)

    print("\n| Aggregate | Intervals | Hold the truth | Median width each way |\n|---|--:|--:|--:|")
    for question in COVERED:
        truths = {str(key): float(value) for key, value in oracle.execute(question.by_hand).fetchall()}
        found = intervals(
            shell, setup, [call(question, f"error => {ERROR}, seed => {seed}") for seed in range(SEEDS)]
        )
        held = statistics.mean(low <= truths[key] <= high for key, _, low, high in found)
        width = statistics.median((high - low) / 2 / abs(value) for _, value, low, high in found)
        print(f"| {question.name} | {len(found):,} | {held:.1%} | {width:.1%} |", flush=True)
    draw(shell, setup, dict(oracle.execute(MEAN.by_hand).fetchall()), figure)
