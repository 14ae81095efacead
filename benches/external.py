"""Other shapes and an estimate over TPC-H at scale 10, in less memory than their inputs take."""

import engines
from engines import Shell
from workloads import Data, quoted

MEBIBYTES, ROWS = 512, 1000
SAME_CUSTOMER = "FROM orders a JOIN orders b ON a.o_custkey = b.o_custkey"
SAMPLES = {
    "orders, left joined to their large items": """SELECT o_comment, l_comment
        FROM orders LEFT JOIN lineitem ON l_orderkey = o_orderkey AND l_quantity > 10""",
    "a customer's orders within 30 days": f"""SELECT a.o_comment, b.o_comment AS later {SAME_CUSTOMER}
        AND b.o_orderdate BETWEEN a.o_orderdate AND a.o_orderdate + INTERVAL '30 days'""",
}
MEAN_GAP = (
    f"SELECT a.o_orderpriority, avg(abs(a.o_totalprice - b.o_totalprice)) AS gap {SAME_CUSTOMER} GROUP BY 1"
)


def compare(shell: Shell, data: Data, cap: float) -> None:
    """No query has a seed, so each chooses its shards."""
    views = [
        f"CREATE VIEW {name} AS SELECT * FROM {quoted(data.tpch_file(name, 10))}"
        for name in ("orders", "lineitem")
    ]
    shuffles = {name: f"{query} ORDER BY random() LIMIT {ROWS}" for name, query in SAMPLES.items()}
    queries = {name: (query, query) for name, query in shuffles.items()}
    estimate = f"SELECT * FROM random_join_estimate('{MEAN_GAP}')"
    queries["mean gap between a customer's prices, to 1%"] = (estimate, MEAN_GAP)
    print(f"\n| Within {MEBIBYTES} MiB | random_join | Its peak memory | DuckDB |\n|---|--:|--:|--:|")
    for name, (query, plain) in queries.items():
        every_column = ", ".join(f"max({column})" for column in engines.columns_of(plain, views))
        ours = shell.time_on_files(
            [*views, f"SELECT count(*), {every_column} FROM ({query})"], f"{MEBIBYTES}m"
        )
        limit = f"SET memory_limit = '{MEBIBYTES}MiB'"
        seconds = engines.time_query("DuckDB", [*views, limit], plain, ours.rows, cap)
        theirs = f"{seconds:.1f} s" if seconds < cap else f"> {cap:g} s"
        print(f"| {name} | {ours.seconds:.1f} s | {ours.peak_mb:,.0f} MB | {theirs} |", flush=True)
