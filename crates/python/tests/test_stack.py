"""A loader's stacked groups, its length, and a loader of a session."""

import itertools
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from scipy.stats import chisquare
from torch.utils.data import DataLoader

import datafusion_random_join as rj

#: The groups have from 3 to 102 rows.
BELOW = "SELECT a.v AS x, b.v AS y FROM n a JOIN range(102) b(v) ON b.v < a.v + 3"
PAIRS = "SELECT a.v AS x, b.v AS y FROM n a, n b"
TABLES = {"n": pa.table({"v": range(100)})}

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\) may lead to deadlocks")


def stacked(**more):
    return rj.Loader(BELOW, TABLES, 16, **{"group_by": "x", "per_group": 3, "stack": True, "seed": 1, **more})


def plain(batches):
    return [{name: column.tolist() for name, column in batch.items()} for batch in batches]


def groups(batches):
    return [pair for batch in plain(batches) for pair in zip(batch["x"], batch["y"], strict=True)]


def test_stacked_groups_are_those_of_the_sample_with_any_workers_and_ranks():
    loader, sample = stacked(), rj.sample(BELOW, TABLES, group_by="x", per_group=3, seed=1).to_pandas()
    assert [(batch["x"].shape, batch["y"].shape) for batch in loader] == [((16,), (16, 3))] * 6 + [
        ((4,), (4, 3))
    ]
    assert dict(groups(loader)) == sample.groupby("x").y.agg(list).to_dict() and len(loader) == 7
    assert plain(DataLoader(loader, batch_size=None, num_workers=2)) == plain(loader)
    ranks = [groups(stacked(part=rank, parts=3)) for rank in range(3)]
    assert sorted(itertools.chain(*ranks)) == sorted(groups(loader))
    assert [len(groups(stacked(part=rank, parts=3, rows=100))) for rank in range(3)] == [11] * 3


@pytest.mark.parametrize("options", [{}, {"weight": "x + 1"}, {"replace": True}, {"shards": 4}])
def test_groups_come_in_uniform_order_whatever_their_sizes(options):
    loader, first, last = stacked(**options), [], []
    for epoch in range(25):
        loader.set_epoch(epoch)
        keys = [key for key, _ in groups(loader)]
        first, last = first + keys[:20], last + keys[-20:]
    by_size = rj.sample(BELOW, TABLES, rows=500, seed=1).to_arrow()["x"].to_pylist()
    fits = [chisquare(np.bincount(np.array(keys) // 20)).pvalue > 1e-4 for keys in (first, last, by_size)]
    assert fits == [True, True, False]


def test_stacked_groups_resume_and_their_state_is_no_place_in_rows():
    loader = stacked()
    batches, wanted = iter(loader), plain(stacked())
    next(batches), next(batches)
    state, resumed, flat = loader.state_dict(), stacked(), stacked(stack=False)
    resumed.load_state_dict(state), flat.load_state_dict(state)
    assert plain(resumed) == wanted[2:]
    with pytest.raises(ValueError, match="other rows"):
        iter(flat)


def test_a_fixed_size_list_is_one_more_axis():
    vectors = pa.array([[0, 1], None, [4, 5], [6, None]], pa.list_(pa.int64(), 2))
    tables = {"t": pa.table({"id": range(4), "g": pa.array(list("abab")).dictionary_encode(), "e": vectors})}
    wanted = np.array([[0, 1], [np.nan] * 2, [4, 5], [6, np.nan]])
    for options, shape in [({}, (4, 2)), ({"group_by": ["g"], "per_group": 2}, (2, 2, 2))]:
        [batch] = rj.Loader("SELECT * FROM t", tables, stack=True, **options)
        assert batch["e"].shape == shape
        np.testing.assert_array_equal(batch["e"], wanted[batch["id"]])
    assert next(iter(rj.Loader("SELECT * FROM t", tables)))["e"].shape == (4,)


def test_keys_are_spelled_and_compared_as_in_sql():
    tables = {"t": pa.table({"Zero": [0.0, -0.0], "g": [1, 1], "id": [1, 2]})}
    for group_by in ["zero, g", '"Zero", G', ["Zero", "g"]]:
        [batch] = rj.Loader("SELECT * FROM t", tables, group_by=group_by, per_group=2, stack=True)
        assert [column.shape for column in batch.values()] == [(1,), (1,), (1, 2)]


def test_groups_that_cannot_be_stacked_are_refused():
    for options, error in [({"group_by": "x % 2"}, "'x % 2' is none"), ({"per_group": "x"}, "one size")]:
        with pytest.raises(ValueError, match=error):
            stacked(**options)
    with pytest.raises(ValueError, match="with x = 0 has 3; give replace=True"):
        next(iter(stacked(per_group=4)))
    assert len(groups(stacked(per_group=4, replace=True))) == 100
    assert len(stacked(weight="0")) == 0 and not plain(stacked(weight="0"))


@pytest.mark.parametrize("query", [PAIRS, f"{PAIRS} WHERE (a.v + b.v) % 3 = 0 AND random() < 0.5"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rows": 1000},
        {"rows": 10**9},
        {"part": 1, "parts": 3},
        {"fraction": 0.1},
        {"weight": "x % 2"},
        {"unique": "x"},
        {"group_by": "x", "per_group": 7},
        {"replace": True, "rows": 20_000},
    ],
)
def test_a_length_is_exact(query, options):
    loader = rj.Loader(query, TABLES, 7, seed=3, **options)
    for epoch in range(2):
        loader.set_epoch(epoch)
        assert len(loader) == sum(1 for _ in loader) > 0


def test_there_is_no_length_that_would_be_a_guess():
    huge = "SELECT a.value AS x FROM range(100000) a, range(100000) b"
    assert len(rj.Loader(huge, batch_size=100, rows=10**8, part=0, parts=4)) == 250_000
    for query, options in [
        (huge, {"fraction": 0.5}),
        (f"{huge} WHERE (a.value + b.value) % 3 = 0", {}),
        ("SELECT 1", {"replace": True}),
    ]:
        loader = rj.Loader(query, **options)
        with pytest.raises(TypeError, match="no length"):
            len(loader)
        assert loader


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_loader_has_a_session_as_it_was(start, tmp_path):
    (tmp_path / "more.csv").write_text("v\n200\n201\n")
    session = rj.Session({"N": TABLES["n"], "more": tmp_path / "more.csv"})
    session.register_function("twice", lambda v: pc.multiply(v, 2), [pa.int64()], pa.int64())
    for statement in [
        "CREATE TABLE half AS SELECT v, v::TEXT AS name FROM n WHERE random() < 0.5",
        "INSERT INTO half SELECT v, 'it''s' FROM more",
        "SET random_join.seed = 42",
        "CREATE VIEW train AS SELECT twice(a.v) * 1000 + b.v AS id FROM half a, more b WHERE random() < 0.8",
    ]:
        session.sql(statement)
    wanted = sorted(session.sql("SELECT * FROM train").to_arrow()["id"].to_pylist())
    loader = rj.Loader("SELECT * FROM train", session, 10)
    session.sql("DELETE FROM half")
    for epoch, copy in enumerate([loader, pickle.loads(pickle.dumps(loader))]):
        copy.set_epoch(epoch)
        batches = DataLoader(copy, batch_size=None, num_workers=2, multiprocessing_context=start)
        assert sorted(row for batch in batches for row in batch["id"].tolist()) == wanted
    session.sql("CREATE OR REPLACE TABLE half AS SELECT 1 AS v")
    with pytest.raises(ValueError, match="replaced or dropped, so make them again: train"):
        rj.Loader("SELECT * FROM train", session)


def test_a_state_is_refused_under_other_parameters_or_functions():
    def loader(most, step):
        session = rj.Session(TABLES)
        session.register_function("f", lambda v: pc.add(v, step), [pa.int64()], pa.int64())
        return rj.Loader("SELECT f(v) AS v FROM n WHERE v < $most", session, 10, params={"most": most})

    first = loader(50, 1)
    next(iter(first))
    same, others = loader(50, 1), [loader(60, 1), loader(50, 2)]
    for other in [same, *others]:
        other.load_state_dict(first.state_dict())
    assert plain(same) == plain(loader(50, 1))[1:]
    for other in others:
        with pytest.raises(ValueError, match="other rows"):
            iter(other)
