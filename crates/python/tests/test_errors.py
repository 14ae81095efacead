"""What does not cross the FFI is refused, with the way round it."""

import gc
import re
import weakref

import datafusion
import pytest

import datafusion_random_join

CALL = "random_join('e(x, y)', 'e(y, z)')"


@pytest.mark.parametrize(
    ("query", "advice"),
    [
        ("SELECT * FROM random_join(e, seed => 1)", "as in {seed: 42}"),
        ("SET random_join.seed = 1", "as in {seed: 42}"),
        (f"SELECT * FROM {CALL} TABLESAMPLE (5 ROWS)", "write LIMIT"),
        ("WITH e AS (SELECT 1 AS k) SELECT * FROM random_join(e)", "'e' is a CTE"),
        ("WITH c AS (SELECT 1 AS k) SELECT * FROM random_join('SELECT * FROM c')", "make it a view"),
        ("SELECT * FROM paths JOIN e ON src = z LIMIT 9", "move it into an input"),
        ("SELECT DISTINCT x FROM paths LIMIT 9", "move it into an input"),
        ("SELECT * FROM paths WHERE y > (SELECT min(dst) FROM e WHERE src = x)", "move it into an input"),
        ("SELECT (SELECT x FROM paths WHERE z IN (SELECT dst FROM e) LIMIT 1)", "move it into an input"),
        ("SELECT * FROM (SELECT * FROM paths LIMIT 99) WHERE z IN (SELECT dst FROM e) LIMIT 1", "bias"),
        ("CREATE TABLE t AS SELECT * FROM paths WHERE z IN (SELECT dst FROM e) LIMIT 9", "bias"),
        ("SELECT * INTO t FROM paths WHERE z IN (SELECT dst FROM e) LIMIT 9", "bias"),
        ("PREPARE p(BIGINT) AS SELECT * FROM paths WHERE x > $1 AND z IN (SELECT dst FROM e)", "bias"),
        ("SELECT * FROM paths WHERE 'a\nFoo' <> x::TEXT AND z IN (SELECT dst FROM e)", "bias"),
        ("SELECT * FROM paths WHERE x > 0 AND (y = 1 OR NOT z = ANY (SELECT dst FROM e))", "bias"),
        ("SELECT * FROM paths WHERE CASE WHEN x IN (SELECT dst FROM e) THEN y END > 1 LIMIT 9", "bias"),
        (
            "WITH p AS (SELECT * FROM paths) SELECT 1 IN (SELECT x FROM p WHERE z IN (SELECT 1) LIMIT 1)",
            "bias",
        ),
        ("EXPLAIN ANALYZE SELECT * FROM paths WHERE z IN (SELECT dst FROM e) LIMIT 9", "bias"),
        (
            "PREPARE p(BIGINT) AS SELECT * FROM paths WHERE y > (SELECT min(dst) FROM e WHERE src = x) + $1",
            "bias",
        ),
        ("SELECT * FROM random_join(e, 'missing')", "argument 2: 'missing' is not a table"),
        ("SELECT * FROM random_join('DROP TABLE e')", "read-only query"),
        ("SELECT * FROM random_join(e, {sed: 1})", "there is no option 'sed'"),
    ],
)
def test_a_mistake_is_named(ctx, rows, query, advice):
    ctx.sql(f"CREATE VIEW paths AS SELECT * FROM {CALL}")
    with pytest.raises(Exception, match=re.escape(advice)):
        rows(query)


def test_subqueries_that_cannot_reorder_the_sample_run(rows):
    assert len(rows(f"SELECT * FROM {CALL} WHERE x > (SELECT min(src) FROM e) LIMIT 9")) == 9
    assert len(rows(f"SELECT * FROM (SELECT * FROM {CALL} LIMIT 9) WHERE x IN (SELECT src FROM e)")) == 9
    assert len(rows("SELECT * FROM e WHERE src IN (SELECT src FROM random_join(e)) LIMIT 9")) == 9
    # A name that reads like a plan is no subquery.
    name = '"IN (<subquery>)"'
    assert len(rows(f"SELECT * FROM (SELECT x AS {name} FROM {CALL}) WHERE {name} >= 0 LIMIT 9")) == 9


def test_memory_is_bounded_and_shards_spill():
    ctx = datafusion.SessionContext()
    datafusion_random_join.register(ctx, memory_limit=8 << 20)
    inputs = "'SELECT value AS id, value % 999 AS k FROM range(600000)', 'SELECT value AS k FROM range(999)'"
    with pytest.raises(Exception, match="ask for shards => 16"):
        ctx.sql(f"SELECT * FROM random_join({inputs}) LIMIT 9").collect()
    assert len(ctx.sql(f"SELECT * FROM random_join({inputs}, {{shards: 16}}) LIMIT 9").to_pylist()) == 9
    with pytest.raises(ValueError, match="such as '2G', not 'lots'"):
        datafusion_random_join.register(ctx, memory_limit="lots")


def test_registering_twice_is_harmless_and_keeps_no_context_alive():
    ctx = datafusion.SessionContext()
    for _ in range(2):
        datafusion_random_join.register(ctx)
    assert ctx.sql("SELECT * FROM random_join('SELECT 1 AS k')").to_pylist() == [{"k": 1}]
    gc.disable()
    try:
        weak, ctx = weakref.ref(ctx), None
        assert weak() is None
    finally:
        gc.enable()


def test_a_frame_keeps_its_context_alive():
    def context():
        ctx = datafusion.SessionContext()
        datafusion_random_join.register(ctx)
        ctx.from_pydict({"k": [1, 2]}, "t")
        return ctx

    assert context().sql("SELECT * FROM random_join(t) WHERE k > 1").to_pylist() == [{"k": 2}]


def test_an_object_store_is_refused_until_its_table_is_loaded(ctx, rows, edges, tmp_path):
    edges.to_parquet(tmp_path / "e.parquet")
    ctx.register_object_store("mock://", datafusion.object_store.LocalFileSystem(str(tmp_path)), "bucket")
    ctx.register_parquet("remote", "mock://bucket/e.parquet")
    with pytest.raises(Exception, match="load the table first"):
        rows("SELECT * FROM random_join(remote)")
    ctx.register_view("loaded", ctx.table("remote").cache())
    assert len(rows("SELECT * FROM random_join(loaded)")) == len(edges)
