"""Splits that stay put, and checkpoints that resume the very rows or are refused."""

import json
import multiprocessing
import os
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from torch.utils.data import DataLoader

import datafusion_random_join as rj

TABLES = {"t": pa.table({"id": range(1000), "k": [value % 4 for value in range(1000)]})}
PAIRS = "SELECT a.id * 1000 + b.id AS id FROM t a JOIN t b ON a.k = b.k"

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\) may lead to deadlocks")


def flat(batches):
    return [row for batch in batches for row in batch["id"].tolist()]


def ids(result):
    return result.to_arrow()["id"].to_pylist()


@pytest.mark.parametrize(
    "train",
    [
        "SELECT id FROM t WHERE random() < 0.8",
        "SELECT id FROM t ORDER BY random() LIMIT 800",
        "SELECT id FROM random_join(t, fraction => 0.8)",
        "SELECT id FROM random_join(t) LIMIT 800",
        "SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY k ORDER BY random()) <= 200",
    ],
)
def test_an_epoch_or_an_outer_seed_changes_the_order_and_not_the_split(train):
    session = rj.Session(TABLES)
    session.sql("SET random_join.seed = 42")
    wanted = sorted(ids(session.sql(train)))
    assert (
        sorted(ids(session.sample(train, seed=7))) == wanted == sorted(ids(rj.sample(train, TABLES, seed=42)))
    )
    loader, orders = rj.Loader(train, TABLES, seed=42), set()
    for epoch in range(3):
        loader.set_epoch(epoch)
        orders.add(tuple(flat(loader)))
    assert len(orders) == 3 and all(sorted(order) == wanted for order in orders)


def test_an_epoch_draws_the_keywords_anew():
    loader = rj.Loader("SELECT id FROM t", TABLES, fraction=0.5)
    first = set(flat(loader))
    loader.set_epoch(1)
    assert 180 < len(first & set(flat(loader))) < 320


def test_a_state_of_the_first_release_resumes():
    state = {"seed": 5, "epoch": 2, "ranks": 1, "rows": [40], "lane": 0, "ended": False}
    loader = rj.Loader(
        "SELECT id, count(*) AS n FROM t WHERE k > 0 GROUP BY id HAVING id > 9", TABLES, batch_size=4
    )
    loader.load_state_dict(state)
    assert flat([next(iter(loader))]) == [883, 794, 769, 697]
    assert loader.state_dict()["order_version"] == 1


def test_a_loader_records_the_newest_order_version():
    newest = rj.Loader(PAIRS, TABLES).state_dict()["order_version"]
    assert ids(rj.sample(PAIRS, TABLES, rows=9, seed=1, order_version=newest)) == ids(
        rj.sample(PAIRS, TABLES, rows=9, seed=1)
    )
    with pytest.raises(ValueError, match=f"order_version must be a whole number from 1 to {newest}"):
        rj.Loader(PAIRS, TABLES, order_version=newest + 1)


def state_after_a_batch(loader):
    batches = iter(loader)
    next(batches)
    return json.loads(json.dumps(loader.state_dict())), flat([next(batches)])


def test_a_checkpoint_of_other_rows_is_refused(tmp_path):
    pq.write_table(TABLES["t"], tmp_path / "t.parquet")
    state, following = state_after_a_batch(rj.Loader(PAIRS, {"t": tmp_path / "t.parquet"}, batch_size=10))
    pq.write_table(TABLES["t"].slice(1), tmp_path / "t.parquet")
    for query, tables in [(PAIRS, {"t": tmp_path / "t.parquet"}), (f"{PAIRS} AND a.id > 0", TABLES)]:
        loader = rj.Loader(query, tables)
        loader.load_state_dict(state)
        with pytest.raises(ValueError, match="the state is that of other rows"):
            iter(loader)
        loader.set_epoch(1)
        assert next(iter(loader))

    the_same_rows = rj.Loader(PAIRS, {"t": TABLES["t"].to_pandas()[::-1]}, batch_size=10)
    the_same_rows.load_state_dict(state)
    assert flat([next(iter(the_same_rows))]) == following


def test_a_column_that_differs_from_run_to_run_is_no_other_row():
    query = "SELECT id, uuid() AS name FROM t"
    state, following = state_after_a_batch(rj.Loader(query, TABLES, batch_size=10))
    loader = rj.Loader(query, TABLES, batch_size=10)
    loader.load_state_dict(state)
    assert flat([next(iter(loader))]) == following


def test_workers_and_checkpoints_agree_on_the_time():
    query = "SELECT id, arrow_cast(now(), 'Int64') AS time FROM t"
    loader = rj.Loader(query, TABLES, batch_size=100)
    batches = list(DataLoader(loader, batch_size=None, num_workers=2))
    later = rj.Loader(query, TABLES)
    later.load_state_dict(loader.state_dict() | {"rows": []})
    [now] = {value for batch in [*batches, *later] for value in batch["time"].tolist()}
    assert abs(now - time.time_ns()) < 600e9 and sorted(flat(batches)) == list(range(1000))


def as_rank(rank, loader, workers, results):
    os.environ.update(RANK=str(rank), WORLD_SIZE="2")
    seen = flat(
        DataLoader(
            loader, batch_size=None, num_workers=workers, multiprocessing_context="fork" if workers else None
        )
    )
    results.put((seen, loader.state_dict()))


def of_two_ranks(start, loader, workers):
    context = multiprocessing.get_context(start)
    results, outcomes = context.Queue(), []
    # One after the other, so that the second would see whatever the first has left in shared memory.
    for rank in range(2):
        process = context.Process(target=as_rank, args=(rank, loader, workers, results))
        process.start()
        outcomes.append(results.get(timeout=100))
        process.join()
    return outcomes


@pytest.mark.parametrize(("start", "workers"), [("fork", 0), ("fork", 2), ("spawn", 2)])
def test_ranks_that_are_handed_one_loader_have_their_own_rows_and_resume_them(start, workers):
    loader = rj.Loader("SELECT id FROM t", TABLES, batch_size=10)
    (first, state), (second, _) = of_two_ranks(start, loader, workers)
    assert sorted(first + second) == list(range(1000)) and sum(state["rows"]) == 500
    lanes = len(state["rows"])
    loader.load_state_dict(state | {"rows": [100 // lanes] * lanes, "lane": 0, "ended": False})
    assert [seen for seen, _ in of_two_ranks(start, loader, workers)] == [first[100:], second[100:]]
    with pytest.raises(ValueError, match="the state is that of 2 ranks, and there are 1 now"):
        iter(loader)


def test_a_filter_above_a_seeded_fraction_in_a_context_keeps_its_rows(rows):
    call = "SELECT * FROM random_join(e, {seed: 1, fraction: 0.5})"
    assert rows(f"SELECT * FROM ({call}) WHERE src > 3") == [row for row in rows(call) if row[0] > 3]


def test_no_epoch_moves_a_sample_inside_a_call_with_a_seed_of_its_own():
    query = "SELECT * FROM random_join('SELECT id FROM t WHERE random() < 0.8', seed => 9)"
    wanted, loader = sorted(ids(rj.sample(query, TABLES, seed=5))), rj.Loader(query, TABLES, seed=5)
    for epoch in range(3):
        loader.set_epoch(epoch)
        assert sorted(flat(loader)) == wanted


def test_a_checkpoint_knows_the_names_of_its_tables_and_the_files_in_its_query(tmp_path):
    path, other = tmp_path / "t.parquet", pa.table({"id": range(500, 1500)})
    pq.write_table(TABLES["t"], path)
    for query, before, after in [
        ("SELECT id FROM a", {"a": TABLES["t"], "b": other}, {"b": TABLES["t"], "a": other}),
        ("SELECT id FROM a", {"a": TABLES["t"]}, {"a": TABLES["t"].rename_columns(["k", "id"])}),
        (f"SELECT id FROM '{path}'", {}, {}),
    ]:
        state, _ = state_after_a_batch(rj.Loader(query, before, batch_size=10))
        if not after:
            pq.write_table(other, path)
        loader = rj.Loader(query, after)
        loader.load_state_dict(state)
        with pytest.raises(ValueError, match="the state is that of other rows"):
            iter(loader)
