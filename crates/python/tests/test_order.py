"""Uniformity, seeds, and stopping."""

import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import datafusion
import pytest
from scipy.stats import chisquare

import datafusion_random_join

TRIANGLE = "'e(x, y)', 'e(y, z)', 'e(z, x)'"


def fits(sample, population):
    seen, weights = Counter(min(row[0], 9) for row in sample), Counter(min(row[0], 9) for row in population)
    expected = [weight * len(sample) / len(population) for weight in weights.values()]
    return chisquare([seen[key] for key in weights], expected).pvalue > 1e-6


@pytest.mark.parametrize("options", ["seed: 5", "seed: 5, method: 'tree', shards: 4"])
def test_a_filtered_prefix_is_uniform_and_repeatable(rows, options):
    call = f"random_join({TRIANGLE}, {{{options}}}) WHERE x < y AND z > 2"
    everything, sample = rows(f"SELECT * FROM {call}"), rows(f"SELECT * FROM {call} LIMIT 3000")
    assert sample == everything[:3000]
    assert fits(sample, everything)
    assert not fits(sorted(everything)[:3000], everything)
    assert rows(f"SELECT x + 0, y, z FROM {call} AND random() < 2 LIMIT 2000 OFFSET 900") == sample[900:2900]


def test_the_dataframe_api_keeps_the_order(ctx, rows):
    query = f"SELECT * FROM random_join({TRIANGLE}, {{seed: 1}})"
    frame = (
        ctx.sql(query).filter(datafusion.col("x") > 5).limit(999).select((datafusion.col("y") + 1).alias("y"))
    )
    assert frame.to_pydict()["y"] == [y + 1 for _, y, _ in rows(f"{query} WHERE x > 5 LIMIT 999")]


def test_each_execution_has_a_fresh_seed(ctx):
    frame = ctx.sql(f"SELECT * FROM random_join({TRIANGLE}) LIMIT 20")
    assert frame.to_pylist() != frame.to_pylist()


def test_explain_shows_the_join(rows):
    plan = str(rows(f"EXPLAIN ANALYZE SELECT * FROM random_join({TRIANGLE}, {{seed: 3}}) LIMIT 5"))
    for part in (
        "inputs=[e(x, y), e(y, z), e(z, x)]",
        "keys=[x, y, z]",
        "seed=3",
        "limit=5",
        "method_flat=1",
    ):
        assert part in plan


def test_leaving_the_loop_stops_the_work_and_frees_its_memory():
    ctx = datafusion.SessionContext()
    datafusion_random_join.register(ctx, memory_limit="12M")
    # Each of these holds 8 MB and would never end, so the next can only run once it has stopped.
    inputs = ", ".join(f"'SELECT value AS {name} FROM range(330000)'" for name in "abc")
    finished, deadline = 0, time.monotonic() + 60
    while finished < 3:
        try:
            for _ in ctx.sql(f"SELECT * FROM random_join({inputs})").execute_stream():
                finished += 1
                break
        except Exception as error:
            assert finished and "memory pool refused" in str(error) and time.monotonic() < deadline


def test_the_example_trains_until_its_loss_settles():
    example = Path(__file__).parents[3] / "examples/train.py"
    printed = subprocess.run([sys.executable, example], check=True, capture_output=True, text=True).stdout
    assert printed.startswith("The loss settled at 0.")
    assert float(printed.split()[4]) < 0.55  # Guessing scores 0.69.


def test_order_by_random_above_a_call_stops_early_and_keeps_the_seed(ctx, rows):
    huge = "random_join('e(a, _)', 'e(b, _)', 'e(c, _)', 'e(d, _)', {seed: 1})"
    wanted = rows(f"SELECT * FROM {huge} LIMIT 50")
    assert rows(f"SELECT * FROM {huge} WHERE 'it''s' <> '' ORDER BY random() LIMIT 50") == wanted
    ctx.sql(f"CREATE TABLE t AS SELECT * FROM {huge} ORDER BY random() LIMIT 50")
    assert rows("SELECT * FROM t") == wanted


def test_order_by_random_is_uniform_inside_an_input_and_above_an_aggregate(ctx, rows):
    ctx.sql("CREATE TABLE n AS SELECT value FROM range(50000)")
    ctx.sql("CREATE VIEW sorted AS SELECT DISTINCT value FROM random_join(n) ORDER BY value LIMIT 50000")
    tenths = [(value // 5000,) for value in range(50000)]
    for query in (
        "SELECT value / 5000 FROM random_join('SELECT * FROM n ORDER BY random() LIMIT 3000')",
        "SELECT value / 5000 FROM random_join(n) GROUP BY value ORDER BY random() LIMIT 3000",
        "SELECT value / 5000 FROM sorted ORDER BY random() LIMIT 3000",
    ):
        assert fits(rows(query), tenths)


def test_lookups_and_subqueries_above_a_call_keep_its_order(ctx, rows):
    ctx.sql("CREATE TABLE names AS SELECT value AS id, 'n' || value AS name FROM range(30)")
    call = "random_join('e(a, _)', 'e(b, _)', 'e(c, _)', 'e(d, _)', {seed: 1})"
    drawn = rows(f"SELECT a, b FROM {call} LIMIT 2000")
    for rest, keeps in (
        ("JOIN names ON id = a", lambda a, _: a < 30),
        ("LEFT JOIN names ON id = a", lambda *_: True),
        ("WHERE a + b NOT IN (SELECT id FROM names)", lambda a, b: a + b >= 30),
    ):
        assert (
            rows(f"SELECT a, b FROM {call} {rest} LIMIT 300") == [row for row in drawn if keeps(*row)][:300]
        )


def test_a_query_as_an_input_is_taken_apart(rows):
    query = """SELECT a.src, b.dst, c.dst AS last FROM e a JOIN e b ON a.src <= b.src OR a.dst = b.dst
        FULL JOIN e c ON c.src = b.dst AND c.dst > 58 AND b.src > 50"""
    chain = "SELECT a.src, b.dst FROM e a LEFT JOIN e b ON a.dst = b.src AND b.dst > a.src"
    assert fits(rows(f"SELECT * FROM random_join('{chain}', {{seed: 1}}) LIMIT 3000"), rows(chain))
    assert "links=[left b" in str(rows(f"EXPLAIN SELECT * FROM random_join('{chain}')"))
    [(size,)] = rows(f"SELECT count(*) FROM ({query})")
    assert rows(f"SELECT count(*) FROM random_join('{query}')") == [(size,)]


@pytest.mark.parametrize("ending", ["", "del stream"])
def test_a_script_may_end_while_a_join_runs(ending):
    code = f"""
import datafusion, datafusion_random_join, numpy, pyarrow
ctx = datafusion.SessionContext()
datafusion_random_join.register(ctx)
ctx.from_arrow(pyarrow.table({{"v": numpy.arange(10**6)}}), "t")
stream = ctx.sql("SELECT * FROM random_join('t(a)', 't(b)')").execute_stream()
for _ in range(50):
    stream.next()
ctx.deregister_table("t")
{ending}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_fractions_weights_and_parts_cross_over(rows):
    def call(options):
        return f"SELECT * FROM random_join({TRIANGLE}, {{seed: 1{options}}})"

    everything, tenth = rows(call("")), rows(call(", fraction: 0.1"))
    assert tenth == everything[: len(tenth)] == rows(call("") + " WHERE random() < 0.1")
    assert 0.08 < len(tenth) / len(everything) < 0.12
    parts = [row for part in range(2) for row in rows(call(f", part: {part}, parts: 2"))]
    assert sorted(parts) == sorted(everything)
    weighted = rows(call(", weight: 'x % 3'") + " LIMIT 1000")
    assert fits(weighted, [row for row in everything for _ in range(row[0] % 3)])


def test_only_the_where_on_a_call_applies_before_its_groups(rows):
    call = f"SELECT * FROM random_join({TRIANGLE}, {{seed: 1, group_by: 'x', per_group: 1}})"
    pairs = rows(f"SELECT DISTINCT x FROM random_join({TRIANGLE}) WHERE y = 1")
    assert len(rows(f"{call} WHERE y = 1")) == len(pairs)
    assert rows(f"SELECT * FROM ({call}) WHERE y = 1") == [row for row in rows(call) if row[1] == 1]
