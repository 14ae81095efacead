"""`Loader`, by itself and in PyTorch's `DataLoader`."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chisquare
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import datafusion_random_join as rj

PAIRS = "SELECT a.v * 100 + b.v AS id FROM n a, n b"
TABLES = {"n": pd.DataFrame({"v": range(100)})}

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\) may lead to deadlocks")


def ids(batches):
    return [batch["id"].tolist() for batch in batches]


def flat(batches):
    return [row for batch in ids(batches) for row in batch]


def is_spread(rows):
    return chisquare(np.bincount(np.array(rows) // 1000, minlength=10)).pvalue > 1e-6


def with_workers(loader, start="fork", **more):
    return DataLoader(loader, batch_size=None, num_workers=2, multiprocessing_context=start, **more)


def test_an_epoch_is_the_order_of_a_seed_in_whole_batches():
    loader = rj.Loader(PAIRS, TABLES, batch_size=768, seed=42)
    first = flat(loader)
    assert first == rj.sample(PAIRS, TABLES, seed=42).to_arrow()["id"].to_pylist() == flat(loader)
    assert [len(batch) for batch in ids(loader)] == [768] * 13 + [16]
    loader.set_epoch(1)
    second = flat(loader)
    assert (
        sorted(second) == sorted(first) and is_spread(second[:1000]) and not is_spread(sorted(second)[:1000])
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05 and second != flat(rj.Loader(PAIRS, TABLES, seed=43))


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_and_ranks_have_disjoint_parts(start, monkeypatch):
    seen = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in range(2):
        monkeypatch.setenv("RANK", str(rank))
        batches = list(with_workers(rj.Loader(PAIRS, TABLES, batch_size=500, seed=1), start))
        assert isinstance(batches[0]["id"], torch.Tensor) and is_spread(flat(batches[:2]))
        seen += flat(batches)
    assert sorted(seen) == list(range(10_000))


@pytest.mark.parametrize(("start", "read"), [("fork", 5), ("fork", 6), ("spawn", 3)])
def test_a_state_resumes_workers_where_the_loop_stood(start, read):
    def make():
        loader = rj.Loader(PAIRS, TABLES, batch_size=300, seed=1, rows=5000)
        loader.set_epoch(3)
        return loader

    whole, seen, state = ids(with_workers(make())), [], make().state_dict()
    for count in (read, read, None):
        loader = rj.Loader(PAIRS, TABLES, batch_size=300, rows=5000)
        loader.load_state_dict(json.loads(json.dumps(state)))
        loader.set_epoch(3)
        seen += ids(itertools.islice(with_workers(loader, start), count))
        state = loader.state_dict()
    assert seen == whole and sum(map(len, whole)) == 5000
    assert ids(with_workers(loader)) == whole, "the pass after a resumed one starts afresh"


def test_a_state_holds_for_one_pass_even_if_that_is_empty():
    loader = rj.Loader(PAIRS, TABLES, rows=100)
    whole = flat(with_workers(loader))
    loader.load_state_dict(loader.state_dict())
    assert [flat(with_workers(loader)) for _ in range(2)] == [[], whole]


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stateful_data_loader_resumes_within_an_epoch_and_after_it(workers):
    def make(epoch, state=None):
        loader = rj.Loader(PAIRS, TABLES, batch_size=10, rows=100)
        batches = StatefulDataLoader(loader, batch_size=None, num_workers=workers)
        batches.load_state_dict(state or {})
        loader.set_epoch(epoch)
        return batches

    first = make(1)
    start = ids(itertools.islice(first, 3))
    rest = make(1, first.state_dict())
    assert start + ids(rest) == ids(make(1))
    assert ids(make(2, rest.state_dict())) == ids(make(2))


def test_all_ranks_take_as_many_steps():
    ranks = [rj.Loader(PAIRS, TABLES, batch_size=10, rows=41, part=part, parts=2) for part in range(2)]
    assert [[len(batch) for batch in ids(rank)] for rank in ranks] == [[10, 10]] * 2


def test_workers_that_persist_follow_the_epoch():
    loader = rj.Loader(PAIRS, TABLES, rows=100)
    kept = with_workers(loader, persistent_workers=True)
    first = flat(kept)
    loader.set_epoch(1)
    assert first != flat(kept) == flat(with_workers(loader))


def test_a_far_state_is_reached_at_once():
    loader = rj.Loader(
        "SELECT a.value * 1000000 + b.value AS id FROM range(1000000) a, range(1000000) b", batch_size=10
    )
    loader.load_state_dict(loader.state_dict() | {"rows": [10**11]})
    batches = iter(loader)
    _, state, second = next(batches), loader.state_dict(), next(batches)
    assert state["rows"] == [10**11 + 10]
    loader.load_state_dict(state)
    assert ids([next(iter(pickle.loads(pickle.dumps(loader))))]) == ids([second])
    with pytest.raises(ValueError, match="the state is that of 1 workers, and there are 2"):
        next(iter(with_workers(loader)))


def test_columns_of_any_type_cross_a_data_loader():
    query = """SELECT value AS id, value > 1 AS flag, 'v' || value AS text, nullif(value, 1) AS gap,
        now() AS time, arrow_cast(value::VARCHAR, 'Dictionary(Int32, Utf8)') AS kind,
        [value] AS list FROM range(4)"""
    [batch] = DataLoader(rj.Loader(query), batch_size=None, num_workers=1)
    assert batch["flag"].dtype == torch.bool and batch["gap"].isnan().sum() == 1
    assert list(batch["text"]) == [f"v{kind}" for kind in batch["kind"]] and batch["time"][0].year > 2000


def test_a_mistake_shows_when_the_loader_is_made():
    with pytest.raises(ValueError, match="No field named w"):
        rj.Loader(PAIRS, TABLES, weight="w")
    with pytest.raises(ValueError, match="batch_size must be from 1"):
        rj.Loader(PAIRS, TABLES, batch_size=0)
