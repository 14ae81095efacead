"""The same samples from Python and in the shell, from frames and from Parquet."""

import importlib.util
import statistics
import subprocess
import sys
import time
from typing import cast

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import draws
import shapes
from engines import Shell
from workloads import TRIANGLE, Data, quoted

KEY_JOIN = """SELECT l_extendedprice, o_orderdate, c_name FROM lineitem JOIN orders ON l_orderkey = o_orderkey
    JOIN customer ON o_custkey = c_custkey"""
SAMPLES = [
    ("100,000 triangles", f"SELECT a.src, b.src AS y, c.src AS z {draws.TRIANGLES}", ["edge"], 100_000),
    ("a million pairs of flights", f"SELECT a.dest, b.flight {draws.PLANE}", ["flights"], 1_000_000),
    ("1,000 rows of a key join", KEY_JOIN, ["lineitem", "orders", "customer"], 1000),
]


def frame(path: str) -> pd.DataFrame:
    """Decimals and dates keep Arrow's types. As Python objects they would be converted one by one."""

    def native(kind: pa.DataType) -> pd.ArrowDtype | None:
        return pd.ArrowDtype(kind) if pa.types.is_decimal(kind) or pa.types.is_date(kind) else None

    return cast(pd.DataFrame, pq.read_table(path).to_pandas(types_mapper=native))


def time_once(kind: str, query: str, rows: str, *named_paths: str) -> None:
    """Prints the seconds of one sample in this process. Frames are in memory before the clock starts."""
    import datafusion_random_join as rj

    paths = dict(zip(named_paths[::2], named_paths[1::2], strict=True))
    tables = {name: path if kind == "Parquet" else frame(path) for name, path in paths.items()}
    start = time.perf_counter()
    assert rj.sample(query, tables, rows=int(rows)).to_arrow().num_rows == int(rows)
    print(time.perf_counter() - start)


def compare(shell: Shell, data: Data) -> None:
    if importlib.util.find_spec("datafusion_random_join") is None:
        print(f"\nPython is left out: first run {sys.executable} -m pip install .")
        return
    print("\n| Sample | From | Shell | Python | Ratio |\n|---|---|--:|--:|--:|")
    files = {"flights": shapes.flights(data)} | data.graph("", TRIANGLE, "web", None).tables
    files |= {name: data.tpch_file(name, 1) for name in ("lineitem", "orders", "customer")}
    for name, query, tables, rows in SAMPLES:
        for kind in ("pandas", "Parquet"):
            form = (
                "EXTERNAL TABLE {} STORED AS PARQUET LOCATION {}"
                if kind == "Parquet"
                else "TABLE {} AS SELECT * FROM {}"
            )
            setup = [f"CREATE {form.format(table, quoted(files[table]))}" for table in tables]
            paths = [text for table in tables for text in (table, str(files[table]))]
            command = [sys.executable, __file__, kind, query, str(rows), *paths]
            # In turns, so that both meet the same state of the machine.
            times = [
                (
                    shell.time_statement(setup, f"{query} ORDER BY random() LIMIT {rows}"),
                    statistics.median(float(subprocess.check_output(command)) for _ in range(3)),
                )
                for _ in range(3)
            ]
            theirs, ours = map(statistics.median, zip(*times, strict=True))
            print(f"| {name} | {kind} | {theirs:.3f} s | {ours:.3f} s | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    time_once(*sys.argv[1:])
