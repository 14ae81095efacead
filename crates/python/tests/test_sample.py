"""`sample` and `Session`: tables of every kind, options, results and mistakes."""

import doctest
import importlib
import threading
from collections import Counter

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
from scipy.stats import chisquare

import datafusion_random_join as rj

PATHS = "SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src"
HUGE = "SELECT a.value AS x, b.value AS y FROM range(1000000) a, range(1000000) b"


def tuples(result):
    return [tuple(row.values()) for row in result.to_arrow().to_pylist()]


def paths(e):
    return sorted(duckdb.sql(PATHS).fetchall())


def fits(sample, population):
    seen, weights = Counter(min(row[0], 9) for row in sample), Counter(min(row[0], 9) for row in population)
    expected = [weight * len(sample) / len(population) for weight in weights.values()]
    return chisquare([seen[key] for key in weights], expected).pvalue > 1e-6


def test_every_kind_of_table_gives_the_same_sample(edges, tmp_path):
    table = pa.table(edges)
    pa.parquet.write_table(table, tmp_path / "e [1].pq")
    pa.dataset.write_dataset(
        table, tmp_path / "folder", format="parquet", max_rows_per_file=400, max_rows_per_group=400
    )
    (tmp_path / "folder" / "_SUCCESS").touch()
    edges.to_csv(tmp_path / "it's.txt", sep=";", index=False, encoding="utf-16")
    kinds = [
        edges.iloc[::-1],
        edges.set_index("src"),
        pl.DataFrame(table),
        pl.DataFrame(table).lazy(),
        table.to_reader(),
        table.to_batches()[0],
        pa.dataset.dataset(table),
        duckdb.from_arrow(table),
        tmp_path / "e [1].pq",
        str(tmp_path / "folder"),
        str(tmp_path / "folder" / "*.parquet"),
        tmp_path / "it's.txt",
    ]
    wanted = tuples(rj.sample(PATHS, {"e": table}, rows=3000, seed=1))
    assert fits(wanted, paths(edges)) and not fits(paths(edges)[:3000], paths(edges))
    for kind in kinds:
        assert tuples(rj.sample(PATHS, {"e": kind}, rows=3000, seed=1)) == wanted, kind


def test_a_folder_is_all_files_below_it_as_they_are_now(edges, tmp_path):
    pa.parquet.write_to_dataset(pa.table(edges), tmp_path / "hive", partition_cols=["src"])
    sample = rj.sample("SELECT src, dst FROM e", {"e": tmp_path / "hive"})
    assert sorted(tuples(sample)) == sorted(edges.itertuples(index=False))

    (tmp_path / "plain/deeper").mkdir(parents=True)
    edges.to_parquet(tmp_path / "plain/deeper/a.pq")
    session = rj.Session({"e": tmp_path / "plain"})
    assert session.count("SELECT * FROM e") == len(edges)
    edges.to_parquet(tmp_path / "plain/b.pq")
    assert session.count("SELECT * FROM e") == 2 * len(edges)
    edges.to_parquet(tmp_path / "plain/c.parquet")
    assert rj.Session({"e": tmp_path / "plain"}).count("SELECT * FROM e") == 3 * len(edges)


def test_categories_and_nested_text_reach_pandas_and_a_loader():
    sizes = pd.Categorical(["small", "large"] * 10_000, ["small", "large"], ordered=True)
    frames = [
        pd.DataFrame({"size": sizes, "more": pd.cut(range(20_000), 3)}),
        pl.DataFrame({"size": pl.Series(list(sizes), dtype=pl.Enum(["small", "large"]))}).with_columns(
            more=pl.concat_list("size"), text=pl.struct(pl.col("size").cast(pl.String))
        ),
    ]
    for frame in frames:
        sample = rj.Session({"t": frame}).sample("SELECT * FROM t", rows=9000, seed=1).to_pandas()
        assert list(sample["size"].cat.categories) == ["small", "large"] and len(sample) == 9000
        batch = next(iter(rj.Loader("SELECT * FROM t", {"t": frame}, seed=1)))
        assert list(batch["size"]) == list(sample["size"][:1024])


def test_every_option_is_a_keyword(edges):
    session, everything = rj.Session({"e": edges}), paths(edges)
    whole = tuples(session.sample(PATHS, seed=np.int64(1)))
    assert sorted(whole) == everything and session.count(PATHS) == len(whole)
    tenth = tuples(session.sample(PATHS, fraction=0.1, seed=1))
    assert tenth == whole[: len(tenth)] and 0.09 < len(tenth) / len(whole) < 0.11
    groups = Counter(row[0] for row in tuples(session.sample(PATHS, group_by=["src"], per_group=3)))
    assert groups == dict.fromkeys(edges["src"], 3)
    weighted = tuples(session.sample(PATHS, rows=2000, weight="src % 3", seed=1))
    assert fits(weighted, [row for row in everything for _ in range(row[0] % 3)])
    parts = [
        tuples(session.sample(PATHS, seed=1, part=part, parts=2, shards=4, method="flat")) for part in (0, 1)
    ]
    assert sorted(parts[0] + parts[1]) == everything


def test_names_and_keywords_stay_text():
    frame = pd.DataFrame({"Unit Price": [1.0, 0.0], 'a"; --': ["x", "y"]})
    name = 'odd"; DROP TABLE t; --'
    query = "SELECT * FROM \"odd\"\"; DROP TABLE t; --\" WHERE 'it''s' <> ''"
    assert tuples(rj.sample(query, {name: frame}, weight="Unit Price")) == [(1.0, "x")]
    assert (
        len(tuples(rj.sample("SELECT * FROM Prices", {"Prices": frame}, group_by='a"; --', per_group=1))) == 2
    )
    with pytest.raises(ValueError, match="Expected: EOF"):
        rj.sample("SELECT 1 AS x", weight="x') UNION SELECT ('2")
    with pytest.raises(ValueError, match="method must be"):
        rj.sample("SELECT 1", method="flat', seed => '1")


def test_any_query_is_sampled(edges):
    tables = {"e": edges, "f": edges}
    both = rj.sample("SELECT *, 0 AS src_1 FROM e JOIN f ON e.dst = f.src;", tables).to_arrow()
    assert both.column_names == ["src", "dst", "src_2", "dst_1", "src_1"] and len(both) == len(paths(edges))
    degrees = "WITH d AS (SELECT src, count(*) AS n FROM e GROUP BY src) SELECT src, md5(n::VARCHAR) FROM d"
    assert len(tuples(rj.sample(degrees, tables, rows=7))) == 7
    assert rj.sample("SELECT * FROM e", {"e": edges.iloc[:0]}).to_pandas().shape == (0, 2)


def test_every_reader_of_a_result_sees_the_same_rows():
    result = rj.sample("SELECT value, ('<b>' || value)::VARCHAR AS text FROM range(1000000)", rows=200_000)
    shown, early = result._repr_html_(), result.batches()
    first, table = next(early), result.to_arrow()
    assert pa.Table.from_batches([first, *early]).equals(table)
    assert table.slice(0, len(first)).equals(pa.table(first)) and table["text"].type == pa.large_string()
    assert f"<td>&lt;b&gt;{table['value'][0]}</td>" in shown and "rows so far" in shown
    assert repr(result).endswith("200,000 rows") and str(table["value"][9]) in repr(result)
    values = table["value"].to_pylist()
    for other in (result.to_pandas(), result.to_polars(), pl.DataFrame(result), pa.table(result).to_pandas()):
        assert other["value"].to_list() == values
    assert duckdb.sql("SELECT sum(value) FROM result").fetchall() == [(sum(values),)]


def test_a_long_stream_is_not_kept():
    result, size = rj.sample(HUGE, seed=1), 0
    first = next(result.batches())
    for batch in result.batches():
        if (size := size + batch.nbytes) > 80 << 20:
            break
    assert result._first is None and next(result.batches())["x"][0] == first["x"][0]


def test_a_session_has_the_sql_of_the_shell_and_keeps_indexes(edges):
    session = rj.Session({"e": edges})
    session.sql("SET random_join.seed = 7")
    session.sql("CREATE TABLE t(x BIGINT)")
    inserted = session.sql(
        "INSERT INTO t WITH c AS (SELECT * FROM e) SELECT x FROM random_join('c(x, y)', seed => 1) LIMIT 5"
    )
    assert next(inserted.batches()).num_rows == 1 and tuples(inserted) == [(5,)]
    assert session.count("SELECT * FROM t") == 5
    assert tuples(session.sql(f"{PATHS} ORDER BY random() LIMIT 9")) == tuples(
        session.sample(PATHS, 9, seed=7)
    )
    assert "indexes_sorted=0" in str(
        tuples(session.sql(f"EXPLAIN ANALYZE {PATHS} ORDER BY random() LIMIT 9"))
    )
    size = session.count(f"{HUGE} WHERE (a.value + b.value) % 2 = 0", error=0.05)
    assert not size.exact and size.low < size < size.high and abs(size / 5e11 - 1) < 0.1


@pytest.mark.parametrize("wrap", [lambda k: pd.DataFrame({"k": k}, copy=False), lambda k: pa.table({"k": k})])
def test_a_change_in_place_meets_no_stale_index(wrap):
    keys, query = np.arange(1000), "SELECT a.k, b.k FROM t a JOIN t b ON a.k = b.k"
    frame = wrap(keys)
    session, loader = rj.Session({"t": frame}), rj.Loader(query, {"t": frame})
    before = tuples(session.sample(query, seed=1))
    keys[:] = 7
    assert tuples(session.sample(query, seed=1)) == before
    assert next(iter(loader))["k"].sum() == sum(range(1000))
    assert rj.Session({"t": frame}).count(query) == 1000**2


def test_threads_share_a_session(edges):
    session, found = rj.Session({"e": edges}), []
    threads = [
        threading.Thread(target=lambda: found.append(tuples(session.sample(PATHS, 99, seed=1))))
        for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == [found[0]] * 4


@pytest.mark.parametrize(
    ("arguments", "keywords", "kind", "cause"),
    [
        (("SELECT * FROM missing",), {}, ValueError, "missing' not found"),
        (("SELEC 1",), {}, ValueError, "SELEC"),
        (("CREATE TABLE t(x INT)",), {}, ValueError, "only a query can be sampled"),
        (("SELECT 1 / (value - 5) FROM range(9)",), {}, ValueError, "Divide by zero"),
        (("SELECT -1 AS x",), {"weight": "x"}, ValueError, "must not be negative"),
        (("SELECT 1",), {"fraction": 10}, ValueError, "^[^:]*: random_join: fraction must be a chance"),
        (("SELECT 1",), {"part": 0, "parts": 2}, ValueError, "parts need a seed"),
        (("SELECT 1",), {"rows": -1}, ValueError, "rows must be from 0"),
        (("SELECT 1",), {"rows": 0.5}, TypeError, "rows must be a whole number"),
        (("SELECT 1",), {"seed": "1"}, TypeError, "seed must be a number"),
        (("SELECT 1",), {"sead": 1}, TypeError, "there is no option 'sead'"),
        (("SELECT 1", {"t": [1]}), {}, TypeError, "table 't' is a list; give a path"),
        (("SELECT 1", {"t": "missing.csv"}), {}, FileNotFoundError, "missing.csv"),
        (
            ("SELECT 1", {"t": pd.DataFrame({"x": [1, "a"]})}),
            {},
            ValueError,
            "table 't' cannot be read.*column x",
        ),
    ],
)
def test_a_mistake_is_an_ordinary_exception(arguments, keywords, kind, cause):
    with pytest.raises(kind, match=cause):
        rj.sample(*arguments, **keywords)


def test_a_memory_limit_holds():
    session = rj.Session(
        {"e": pa.table({"src": np.arange(500_000), "dst": np.arange(500_000)})}, memory_limit="8M"
    )
    with pytest.raises(MemoryError, match="shards"):
        session.sample(PATHS, rows=5, seed=1)
    assert len(tuples(session.sample(PATHS, rows=5, seed=1, shards=64))) == 5


@pytest.mark.parametrize("module", ["", "._count", "._session", "._result.result", "._loader"])
def test_the_examples_in_docstrings_hold(module):
    outcome = doctest.testmod(importlib.import_module(f"datafusion_random_join{module}"))
    assert outcome.attempted > 0 and outcome.failed == 0


def test_quotas_replacement_and_unique_values_are_keywords():
    query = 'SELECT a.value AS "Case", b.value AS control, a.value + 1 AS n FROM range(4) a, range(100) b'
    matched = rj.sample(query, group_by="Case", per_group="n", unique="control").to_arrow()
    assert sorted(matched["Case"].to_pylist()) == [0, 1, 1, 2, 2, 2, 3, 3, 3, 3]
    assert len(set(matched["control"].to_pylist())) == 10
    assert rj.sample(query, fraction="(n = 2)::INT").to_arrow()["n"].to_pylist() == [2] * 100
    assert rj.sample(query, replace=True, rows=1000).to_arrow().num_rows == 1000
    with pytest.raises(MemoryError):
        rj.sample(query, replace=True).to_arrow()


@pytest.mark.filterwarnings("error::datafusion_random_join.FullPassWarning")
def test_a_huge_computation_warns():
    pairs = "SELECT x, sum(y) FROM range({}) a(x) JOIN range(200000) b(y) ON x % 4 = y % 4 GROUP BY x"
    assert rj.sample(pairs.format(3), rows=5).to_arrow().num_rows == 3
    with pytest.raises(rj.FullPassWarning, match=r"10\.0 billion rows, because of an aggregate"):
        rj.sample(pairs.format(200_000), rows=5)
