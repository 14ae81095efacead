"""Tables that come back with their types, or that can no longer be read."""

from datetime import datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import datafusion_random_join as rj

LEVELS = ["low", "mid", "high", "unused"]


def test_a_pandas_frame_comes_back_with_its_types():
    rows = 20_000
    frame = pd.DataFrame(
        {
            "id": range(rows),
            "risk": pd.Categorical(["high", "mid", "low", None] * (rows // 4), LEVELS, ordered=True),
            "code": pd.Categorical([3, 1] * (rows // 2), [3, 2, 1]),
            "big": pd.array([2**53 + 1, None] * (rows // 2), "Int64"),
            "small": pd.array([1, 2] * (rows // 2), "Int8"),
            "flag": pd.array([True, None] * (rows // 2), "boolean"),
            "text": pd.array(["a", None] * (rows // 2), "string"),
            "month": pd.period_range("2000-01", periods=rows, freq="D"),
            "time": pd.date_range("2000-01-01", periods=rows, tz="Europe/Paris"),
        }
    )
    session = rj.Session({"t": frame})
    for result in (
        session.sample("SELECT * FROM t", rows=50),
        session.sql("SELECT * FROM random_join(t) LIMIT 50"),
    ):
        sample = result.to_pandas()
        pd.testing.assert_frame_equal(sample, frame.loc[sample.id].reset_index(drop=True))

    query = """SELECT b.risk AS r, b.small AS s, b.id AS big, b.id + 9007199254740993 AS huge
        FROM t a LEFT JOIN t b ON a.id = b.id * 2"""
    sample = session.sample(query, rows=50, seed=1).to_pandas()
    assert list(sample.dtypes) == [frame.risk.dtype, "Int8", "float64", "Int64"]


def test_polars_and_arrow_keep_the_order_of_their_categories():
    frame = pl.DataFrame({"risk": pl.Series(["high", "low"] * 10_000, dtype=pl.Enum(LEVELS))})
    assert rj.sample("SELECT * FROM t", {"t": frame}, rows=1).to_polars().schema == frame.schema
    table = pa.table(
        {"risk": pa.DictionaryArray.from_arrays(pa.array([2, 0] * 10_000, pa.int8()), LEVELS, ordered=True)}
    )
    [chunk] = rj.sample("SELECT * FROM t", {"t": table}, rows=1).to_arrow()["risk"].chunks
    assert chunk.type == table["risk"].type and chunk.dictionary.to_pylist() == LEVELS


@pytest.mark.parametrize(
    "open_table",
    [
        lambda tables: rj.sample("SELECT * FROM t", tables),
        lambda tables: rj.Session(tables).sample("SELECT * FROM t"),
    ],
)
def test_slices_of_nested_columns(open_table):
    numbers = pa.array(range(12))
    inner = pa.StructArray.from_arrays([numbers], ["a"])
    outer = pa.StructArray.from_arrays([inner], ["s"])
    columns = {
        "id": numbers[:6],
        "structs": outer[:6],
        "shifted": pa.StructArray.from_arrays([outer[3:9]], ["o"]),
        "lists": pa.ListArray.from_arrays(range(7), outer[2:]),
        "pairs": pa.StructArray.from_arrays([pa.FixedSizeListArray.from_arrays(inner, 2)], ["p"]),
    }
    table = pa.table(columns).slice(1, 4)
    assert open_table({"t": table}).to_arrow().sort_by("id").to_pylist() == table.to_pylist()


def test_a_reader_that_is_used_up_is_no_empty_table():
    tables = {"t": pa.table({"id": range(10)}).to_reader()}
    assert rj.sample("SELECT * FROM t", tables).to_arrow().num_rows == 10
    with pytest.raises(ValueError, match="a reader can be read only once"):
        rj.sample("SELECT * FROM t", tables)


def test_null_partitions_and_what_writers_leave_behind(tmp_path):
    table = pa.table({"id": range(4), "month": [9, 12, None, 12], "town": ["a", None, "b", "a"]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["month", "town"])
    for name in ("_temporary/0/part.parquet", ".staging/part.parquet", "month=9/town=a/_old.parquet"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table.select(["id"]), tmp_path / name)
    session = rj.Session({"t": tmp_path})
    assert session.sample("SELECT * FROM t").to_arrow().sort_by("id").to_pylist() == table.to_pylist()
    assert [session.count(f"SELECT * FROM t WHERE month {test}") for test in ("> 10", "= 3", "IS NULL")] == [
        2,
        0,
        1,
    ]


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.json", "folder/t.parquet"])
def test_a_removed_file_is_no_empty_table(tmp_path, name):
    path, frame = tmp_path / name, pd.DataFrame({"a": [1, 2]})
    path.parent.mkdir(exist_ok=True)
    save(frame, path)
    given = tmp_path / name.split("/")[0]
    session = rj.Session({"t": given, "u": frame})
    assert session.count("SELECT * FROM t") == 2
    given.rename(tmp_path / "elsewhere")
    with pytest.raises(OSError, match=given.name):
        session.count("SELECT * FROM t")
    assert session.count("SELECT * FROM u") == 2


@pytest.mark.parametrize("rows", [1, 100_000])
def test_a_text_file_may_grow_but_not_change_its_columns(tmp_path, rows):
    path = tmp_path / "e.csv"
    path.write_text("src,dst\n" + "1,100\n" * rows)
    session = rj.Session({"e": path})
    session.sql("CREATE VIEW v AS SELECT * FROM e")
    path.write_text("src,dst\n" + "1,100\n" * (rows + 1))
    assert session.count("SELECT * FROM v") == rows + 1
    path.write_text("dst,src\n" + "100,1\n" * rows)
    for table in "ev":
        with pytest.raises(ValueError, match=r"e\.csv has been rewritten"):
            session.sample(f"SELECT src FROM {table}")


def save(frame, path):
    if path.suffix == ".json":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)


@pytest.mark.parametrize("given", ["d", "d/*.{}", "d/0.{}"])
@pytest.mark.parametrize("ending", ["csv", "parquet", "json"])
def test_a_file_is_never_fitted_to_the_columns_that_it_once_had(tmp_path, given, ending):
    path, frame = tmp_path / f"d/0.{ending}", pd.DataFrame({"a": [1, 2], "b": [30, 40]})
    path.parent.mkdir()
    save(frame, path)
    if given == "d" and ending != "parquet":
        path.parent.rename(tmp_path / f"d.{ending}")
        path, given = tmp_path / f"d.{ending}/0.{ending}", "d.{}"
    session = rj.Session({"t": tmp_path / given.format(ending)})
    total = "SELECT sum(b) AS b FROM random_join(t)"
    assert session.sql(total).to_pandas().b[0] == 70
    save(frame * 100, path)
    assert session.sql(total).to_pandas().b[0] == 7000

    others = [frame.rename(columns={"b": "c"}), frame / 8] + [frame[["b", "a"]]] * (ending == "csv")
    for other in others:
        save(other, path)
        with pytest.raises(ValueError, match=f"{path.name}|3.75"):
            session.sql(total).to_pandas()
    path.unlink()
    with pytest.raises(OSError, match=path.name):
        session.sql(total)


def test_a_name_that_two_tables_have_gives_no_type_of_the_other():
    a = pd.DataFrame({"c": pd.Categorical(["l"], ["l", "h"], ordered=True), "n": pd.array([1], "Int64")})
    b = pd.DataFrame({"c": pd.Categorical(["l", "h"], ["h", "l"], ordered=True), "n": [1, 2]})
    sample = rj.Session({"a": a, "b": b}).sql("SELECT * FROM random_join('SELECT c, n FROM b')").to_pandas()
    assert sample.n.dtype == "int64" and not (sample.c.cat.ordered and sample.c.min() == "l")


def test_text_files_of_one_table_may_spell_their_columns_otherwise_or_swap_them(tmp_path):
    (tmp_path / "0.csv").write_text("a,b\n" + "1,10\n" * 2000)
    session = rj.Session({"t": tmp_path / "*.csv"})
    (tmp_path / "1.csv").write_text("A,B\n1,10\n")
    assert session.count("SELECT * FROM t WHERE b = 10") == 2001
    (tmp_path / "2.csv").write_text("b,a\n10,1\n")
    assert session.count("SELECT * FROM t WHERE b = 10") == 2002


def test_queries_have_the_guards_of_the_shell():
    tables = {"users": pa.table({"Id": [1, 2]}), "orders": pa.table({"Id": [1, 3], "n": [5, 6]})}
    query = "SELECT * FROM users u LEFT JOIN orders o USING (id) WHERE n IS NULL"
    for result in (rj.sample(query, tables), rj.Session(tables).sql(query)):
        assert result.to_arrow().to_pylist() == [{"Id": 2, "n": None}]


def test_spark_timestamps_reach_the_year_9999_and_keep_their_first_order(tmp_path):
    def as_spark_writes(times):
        table, path = pa.table({"id": range(len(times)), "at": times}), tmp_path / f"{len(times)}.parquet"
        pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
        return {"t": path}

    last = datetime(9999, 12, 31)
    assert rj.sample("SELECT * FROM t", as_spark_writes([last])).to_arrow()["at"].to_pylist() == [last]
    january = as_spark_writes([datetime(2024, 1, day) for day in range(1, 21)])
    sample = rj.sample("SELECT * FROM t", january, rows=6, seed=1, order_version=1)
    assert sample.to_arrow()["id"].to_pylist() == [1, 15, 0, 17, 19, 7]


def test_a_delta_table_is_refused(tmp_path):
    pq.write_table(pa.table({"id": [1]}), tmp_path / "a.parquet")
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log/00000000000000000000.json").write_text("{}")
    with pytest.raises(ValueError, match="is a Delta table"):
        rj.Session({"t": tmp_path})
