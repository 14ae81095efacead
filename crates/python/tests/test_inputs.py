"""The caller's tables and functions, against a join by pandas."""

import datafusion
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

SOURCES = {
    "pandas": lambda ctx, edges, path: ctx.from_pandas(edges, "t"),
    "polars": lambda ctx, edges, path: ctx.from_polars(pl.from_pandas(edges), "t"),
    "arrow": lambda ctx, edges, path: ctx.from_arrow(pa.table(edges), "t"),
    "dataset": lambda ctx, edges, path: ctx.register_table("t", ds.dataset(path / "parts")),
    "parquet": lambda ctx, edges, path: ctx.register_parquet("t", path / "parts"),
    "csv": lambda ctx, edges, path: ctx.register_csv("t", path / "e.csv"),
    "view": lambda ctx, edges, path: ctx.sql(
        "CREATE VIEW t AS SELECT e.* FROM e JOIN (SELECT DISTINCT src AS k FROM e) ON k = src"
    ),
    "frame": lambda ctx, edges, path: ctx.register_view("t", ctx.table("e").repartition(3)),
}


@pytest.fixture
def files(edges, tmp_path):
    (tmp_path / "parts").mkdir()
    for part in range(3):
        pq.write_table(pa.table(edges[part::3].reset_index(drop=True)), tmp_path / f"parts/{part}.parquet")
    edges.to_csv(tmp_path / "e.csv", index=False)
    edges.to_parquet(tmp_path / "e.parquet")
    return tmp_path


def paths(edges):
    joined = edges.set_axis(["x", "y"], axis=1).merge(edges.set_axis(["y", "z"], axis=1))
    return sorted(joined.itertuples(index=False, name=None))


@pytest.mark.parametrize("source", SOURCES)
def test_every_kind_of_table_gives_the_rows_of_the_join(ctx, rows, edges, files, source):
    SOURCES[source](ctx, edges, files)
    query = "SELECT * FROM random_join('t(x, y)', 't(y, z)', {seed: 1}) WHERE y > 3 AND x + z > 9"
    found = rows(query)
    assert sorted(found) == [(x, y, z) for x, y, z in paths(edges) if y > 3 and x + z > 9]
    assert found == rows(query.replace("'t(", "'e("))


def test_files_by_path_and_queries_are_inputs(rows, edges, files):
    query = "SELECT src AS y, coalesce(dst, 0) AS z FROM e WHERE src IN (SELECT value FROM range(99))"
    for name in ("e.csv", "e.parquet"):
        assert sorted(rows(f"SELECT * FROM random_join('{files / name}(x, y)', '{query}')")) == paths(edges)


def test_the_callers_functions_keep_their_meaning(ctx, rows):
    for name in ("twice", "abs"):
        double = datafusion.udf(lambda a: pa.compute.add(a, a), [pa.int64()], pa.int64(), "immutable", name)
        ctx.register_udf(double)
    inputs = "'SELECT twice(value) AS a, abs(value) AS b, md5(''x'') AS c FROM range(4)'"
    found = rows(f"SELECT a, b FROM random_join({inputs}) WHERE twice(a) > 4 AND upper(c) LIKE '9DD4%'")
    assert sorted(found) == [(4, 4), (6, 6)]


def test_an_array_that_changes_in_place_is_read_anew(ctx, rows):
    keys = np.arange(5000)
    ctx.register_record_batches("t", [[pa.record_batch({"k": keys})]])
    query = "SELECT min(k), count(*) FROM random_join(t, t)"
    assert rows(query) == [(0, 5000)]
    keys[:] = keys // 2 + 7
    assert rows(query) == [(7, 10_000)]


def test_two_calls_in_one_statement_stay_apart(rows):
    calls = (f"(SELECT count(*) FROM random_join('SELECT * FROM range({n})')) AS n{n}" for n in (10, 20))
    assert rows(f"SELECT {', '.join(calls)}") == [(10, 20)]


def test_a_call_works_in_a_view_and_in_a_recursive_query(ctx, rows):
    ctx.sql(
        "CREATE VIEW next AS SELECT * FROM random_join('SELECT value AS a, value + 1 AS b FROM range(5)')"
    )
    assert len(rows("SELECT * FROM random_join('next(a, b)', 'next(b, c)')")) == 4
    walk = "WITH RECURSIVE w AS (SELECT 0 AS a UNION ALL SELECT b FROM w JOIN next USING (a))"
    assert rows(f"{walk} SELECT max(a) FROM w") == [(5,)]
    assert rows("SELECT b FROM next WHERE a = $a", param_values={"a": 2}) == [(3,)]


def test_a_count_is_that_of_the_join(rows, edges):
    found = rows("SELECT estimate, exact FROM random_join_count('e(x, y)', 'e(y, z)')")
    assert found == [(len(paths(edges)), True)]


@pytest.mark.parametrize(
    "predicate",
    [
        "date_part('month', day) = 1",
        "date_trunc('month', day) = '1970-02-01'",
        "pair.k = 4",
        "md5(k::TEXT) < '8' AND regexp_like(k::TEXT, '^1') AND k IN (1, 10, 11, 12, 13, 14)",
    ],
)
def test_a_filter_means_what_it_does_on_the_table(ctx, rows, predicate):
    columns = "value AS k, to_timestamp(value * 86400) AS day, {k: value} AS pair"
    ctx.sql(f"CREATE TABLE t AS SELECT {columns} FROM range(99)")
    wanted = sorted(rows(f"SELECT k FROM t WHERE {predicate}"))
    assert wanted
    assert sorted(rows(f"SELECT k FROM random_join(t) WHERE {predicate}")) == wanted


@pytest.mark.parametrize("source", ["chain", "grouped"])
def test_a_recursive_query_reads_a_file_in_each_step(ctx, rows, tmp_path, source):
    pd.DataFrame({"a": range(5), "b": range(1, 6)}).to_parquet(tmp_path / "chain.parquet")
    ctx.register_parquet("chain", tmp_path / "chain.parquet")
    ctx.sql("CREATE VIEW grouped AS SELECT a, max(b) AS b FROM chain GROUP BY a")
    steps = f"SELECT 0 AS n UNION ALL SELECT b FROM w JOIN random_join({source}) ON a = n"
    assert rows(f"WITH RECURSIVE w AS ({steps}) SELECT max(n) FROM w") == [(5,)]
