"""What a session can be given later: tables, functions, parameters and URLs."""

import datetime
import decimal
import functools
import http.server
import os
import re
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from scipy.stats import chisquare

import datafusion_random_join as rj

PAIRS = "SELECT a.v AS x, b.v AS y FROM n a, n b"
HOSTILE = "'); DROP TABLE n; -- \\' $x \0"


@pytest.fixture
def session():
    return rj.Session({"n": pa.table({"v": range(100)})})


def values(result):
    return sorted(result.to_arrow()[0].to_pylist())


def test_a_table_is_added_or_replaced_also_in_views(session, tmp_path):
    session.register("Seeds", pd.DataFrame({"id": [1, 2]}))
    session.sql("CREATE VIEW near AS SELECT * FROM random_join('SELECT v FROM n JOIN seeds ON v = id + 1')")
    session.sql("CREATE VIEW far AS SELECT v * $times FROM near", params={"times": 10})
    started = session.sample('SELECT * FROM "Seeds", n')
    assert values(session.sample("SELECT * FROM far")) == [20, 30]
    pq.write_table(pa.table({"id": [7]}), tmp_path / "seeds.parquet")
    session.register("Seeds", tmp_path / "seeds.parquet")
    assert values(session.sample("SELECT * FROM far")) == [80]
    assert set(values(started)) == {1, 2}
    for table, error in [(pa.table({"other": [1]}), "view 'near' cannot be"), (tmp_path / "no", "no local")]:
        with pytest.raises((ValueError, OSError), match=error):
            session.register("Seeds", table)
        assert values(session.sample("SELECT * FROM far UNION ALL SELECT * FROM seeds")) == [7, 80]


def test_just_the_views_over_a_table_follow_it_in_whatever_order_they_were_made(session):
    for view in ["a AS SELECT v FROM n", "b AS SELECT v + 1 AS v FROM a", "a AS SELECT v FROM n WHERE v < 9"]:
        session.sql(f"CREATE OR REPLACE VIEW {view}")
    assert len(rj.Loader("SELECT * FROM a", session, 3)) == 3
    for view in ["own AS SELECT 1 AS v", "own AS SELECT v + 1 AS v FROM own"]:
        session.sql(f"CREATE OR REPLACE VIEW {view}")
    session.register("N", pa.table({"v": [5, 50]}))
    session.register("v", pa.table({"v": [0]}))
    assert values(session.sample("SELECT * FROM b UNION ALL SELECT * FROM own")) == [2, 6]


def test_a_registered_frame_is_a_copy_and_keeps_its_types(session):
    frame = pd.DataFrame({"id": np.arange(3), "size": pd.Categorical(list("sms"), list("sml"), ordered=True)})
    for first in (0, 9):
        frame.loc[0, "id"] = first
        session.register("t", frame)
        frame.loc[1, "id"] += 10
        sample = session.sample("SELECT id, size FROM t JOIN n ON id = v", seed=1).to_pandas()
        assert sorted(sample["id"]) == ([0, 1, 2] if first == 0 else [2, 9, 11])
        assert list(sample["size"].cat.categories) == list("sml")


@pytest.mark.parametrize(
    "value",
    [
        HOSTILE,
        b"\xff",
        -(2**63),
        0.1,
        True,
        None,
        [1, 2],
        np.int32(3),
        decimal.Decimal("1.50"),
        datetime.date(2024, 2, 29),
    ],
)
def test_a_parameter_is_a_value_wherever_it_stands(session, value):
    for result in (
        session.sample("SELECT $x AS p FROM n", rows=1, params={"x": value}),
        session.sql(
            "SELECT * FROM random_join('SELECT $x AS p FROM n') LIMIT $k", params={"x": value, "k": 1}
        ),
    ):
        assert result.to_arrow()["p"].to_pylist() == [value]


def test_every_method_takes_parameters_and_gives_what_literals_do(session):
    params, query = {"most": 9, "p": 0.5}, f"{PAIRS} WHERE a.v < $most AND random() < $p"
    literal = query.replace("$most", "9").replace("$p", "0.5")
    tables = {"n": pa.table({"v": range(100)})}
    wanted = session.sample(literal, seed=1, weight="y % 9").to_arrow()
    assert session.sample(query, seed=1, weight="y % $most", params=params).to_arrow() == wanted
    assert rj.sample(query, tables, seed=1, weight="y % $most", params=params).to_arrow() == wanted
    [batch] = rj.Loader(query, tables, seed=1, weight="y % $most", params=params)
    assert batch["y"].tolist() == wanted["y"].to_pylist()
    assert session.count(f"{PAIRS} WHERE array_has($ids, a.v)", params={"ids": [1, 2, 500]}) == 200
    total = "SELECT sum(a.v) FROM n a, n b WHERE a.v < $most"
    assert (
        values(session.estimate(total, params=params))
        == values(rj.estimate(total, tables, params=params))
        == [3600]
    )
    seeded = "SELECT * FROM random_join(n, seed => {}) LIMIT 5"
    assert (
        session.sql(seeded.format("$most"), params=params).to_arrow()
        == session.sql(seeded.format(9)).to_arrow()
    )


def test_a_parameter_that_would_be_read_as_sql_or_is_missing_is_refused(session):
    for call in ("random_join($x)", "random_join(n, weight => 'v' || $x)", "random_join_estimate($x)"):
        with pytest.raises(ValueError, match=r"would read \$x as SQL"):
            session.sql(f"SELECT * FROM {call}", params={"x": "SELECT 1"})
    for params in (None, {"y": 1}):
        with pytest.raises(ValueError, match=r"\$x has no value"):
            session.sample("SELECT $x", params=params)
    for params in ([1], {1: 1}, {"x": object()}, {"x": 2**70}):
        with pytest.raises(TypeError, match="param"):
            session.sample("SELECT $x", params=params)
    with pytest.raises(ValueError, match="cannot stand there"):
        session.sql("SELECT INTERVAL $x DAY", params={"x": 1})
    assert session.count("SELECT * FROM n WHERE v = ANY($ids)", params={"ids": pa.array([1, 2])}) == 2
    session.sql("PREPARE below(INT) AS SELECT v FROM n WHERE v < $1")
    assert values(session.sql("EXECUTE below(2)")) == [0, 1]


@pytest.mark.parametrize(
    "wrap", [lambda array: array, np.asarray, pa.Array.to_pylist, lambda array: pa.chunked_array([array])]
)
def test_a_function_filters_weighs_and_groups_a_fair_sample(session, wrap):
    session.register_function(
        "Gap", lambda x, y: wrap(pc.abs(pc.subtract(x, y))), [pa.int64()] * 2, pa.int32()
    )
    rows = session.sample(f"{PAIRS} WHERE gap(a.v, b.v) < 30", rows=2000, seed=1).to_pandas()
    sizes = np.array([100, *(2 * (100 - gap) for gap in range(1, 30))])
    drawn = np.bincount(abs(rows.x - rows.y), minlength=30)
    assert (
        chisquare(drawn, sizes / sizes.sum() * 2000).pvalue
        > 1e-4
        > chisquare(drawn, sizes[::-1] / sizes.sum() * 2000).pvalue
    )
    for options in ({"weight": "{}"}, {"group_by": "{}", "per_group": 2}):
        ours, built_in = (
            session.sample(
                PAIRS,
                rows=99,
                seed=1,
                **{key: value.format(gap) if value == "{}" else value for key, value in options.items()},
            )
            for gap in ("gap(x, 50)", "abs(x - 50)::INT")
        )
        assert ours.to_arrow() == built_in.to_arrow()


def test_a_function_is_replaced_in_views_and_meets_no_old_index(session):
    for step in (1, 2):
        session.register_function("f", lambda v, step=step: pc.add(v, step), [pa.int64()], pa.int64())
        if step == 1:
            session.sql("CREATE VIEW next AS SELECT b.v - a.v FROM n a JOIN n b ON f(a.v) = b.v")
        assert values(session.sample("SELECT * FROM next", seed=1)) == [step] * (100 - step)
    with pytest.raises(ValueError, match="view 'next'"):
        session.register_function("f", max, [pa.int64()] * 2, pa.int64())
    assert values(session.sql("SELECT f(1)")) == [3]


def test_the_mistakes_of_a_function_are_named(session):
    def fail(v):
        raise KeyError("mine")

    for function, error, words in [
        (fail, KeyError, "mine"),
        (lambda v: [1], ValueError, "was given 100 rows, and returned 1"),
        (lambda v: "1" * len(v), TypeError, "f must return an array"),
        (lambda v: 1, TypeError, "f must return an array"),
        (lambda v: [0.5] * len(v), TypeError, "f must return an array"),
    ]:
        session.register_function("f", function, [pa.int64()], pa.int64())
        with pytest.raises(error, match=words):
            session.sample("SELECT * FROM n a JOIN n b ON f(a.v) = b.v", rows=5)
    for name, types, error in [
        ("random", [pa.int64()], "built-in"),
        ("g", [], "an argument"),
        ("g", [int], "PyArrow"),
    ]:
        with pytest.raises((ValueError, TypeError), match=error):
            session.register_function(name, abs, types, pa.int64())


class Files(http.server.SimpleHTTPRequestHandler):
    """Serves ranges and takes uploads, which is enough for a web server and for single objects of S3."""

    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {
            "Content-Length": len(body),
            "ETag": '"1"',
            "Last-Modified": self.date_time_string(0),
            **headers,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_GET(self):
        if not os.path.isfile(path := self.translate_path(self.path)):
            return self.answer(404)
        with open(path, "rb") as file:
            whole = file.read()
        if not (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return self.answer(200, whole)
        first, last = map(int, wanted.groups())
        return self.answer(
            206, whole[first : last + 1], **{"Content-Range": f"bytes {first}-{last}/{len(whole)}"}
        )

    def do_HEAD(self):
        self.do_GET()

    def do_PUT(self):
        with open(self.translate_path(self.path), "wb") as file:
            file.write(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(200)


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "lake").mkdir()
    pq.write_table(pa.table({"v": range(100)}), tmp_path / "lake/n.parquet")
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Files, directory=tmp_path)
    ) as files:
        threading.Thread(target=files.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{files.server_port}"
        settings = {
            "ENDPOINT": address,
            "ACCESS_KEY_ID": "a",
            "SECRET_ACCESS_KEY": "b",
            "REGION": "us-east-1",
        }
        for name, value in {**settings, "ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        yield address
        files.shutdown()


def test_a_url_stands_wherever_a_path_could(session, server):
    wanted = session.sample(PAIRS, rows=20, seed=1).to_arrow()
    for url in (f"{server}/lake/n.parquet", "s3://lake/n.parquet"):
        assert rj.sample(PAIRS, {"n": url}, rows=20, seed=1).to_arrow() == wanted
        assert rj.sample(PAIRS.replace(" n ", f" '{url}' "), rows=20, seed=1).to_arrow() == wanted
        other = rj.Session()
        other.sql(f"CREATE EXTERNAL TABLE n STORED AS PARQUET LOCATION '{url}'")
        assert next(iter(rj.Loader(PAIRS, other, 20, seed=1)))["x"].tolist() == wanted["x"].to_pylist()
    session.sql("COPY (SELECT * FROM n WHERE v < $most) TO 's3://lake/few.parquet'", params={"most": 3})
    assert values(session.sql(f"SELECT * FROM '{server}/lake/few.parquet'")) == [0, 1, 2]
    for url, error in [
        (f"{server}/no.parquet", FileNotFoundError),
        ("ftp://127.0.0.1/n.parquet", ValueError),
    ]:
        with pytest.raises(error, match=r"table 't'.*(not found|Unsupported)"):
            session.register("t", url)
