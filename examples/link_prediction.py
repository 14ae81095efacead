"""Learns a vector for each person in a graph, so that friends' vectors are alike.

One loader gives edges. Another gives pairs that are no edge, which are too many to list. The model is
tested on edges that it has not seen.

    pip install . torch && python examples/link_prediction.py
"""

import argparse

import numpy as np
import pyarrow as pa
import torch
from torch.utils.data import DataLoader

import datafusion_random_join as rj

FRIENDS = "SELECT src, dst FROM edges WHERE is_known"
UNSEEN_FRIENDS = "SELECT src, dst FROM edges WHERE NOT is_known"
STRANGERS = """SELECT a.id AS src, b.id AS dst FROM people a, people b
    WHERE a.id < b.id AND NOT EXISTS (SELECT 1 FROM edges WHERE src = a.id AND dst = b.id)"""
TOWN, FRIENDS_EACH, EPOCHS, BATCH = 50, 15, 5, 256


def made_up_graph(people: int) -> dict[str, pa.Table]:
    """People live in towns, and 19 in 20 friendships are within one."""
    rng = np.random.default_rng(1)
    src = np.repeat(np.arange(people), FRIENDS_EACH)
    near = src // TOWN * TOWN + rng.integers(TOWN, size=len(src))
    dst = np.where(rng.random(len(src)) < 0.95, near, rng.integers(people, size=len(src))) % people
    ends = np.unique(np.sort(np.column_stack([src, dst])[src != dst]), axis=0)
    edges = pa.table({"src": ends[:, 0], "dst": ends[:, 1], "is_known": rng.random(len(ends)) < 0.9})
    return {"people": pa.table({"id": np.arange(people)}), "edges": edges}


def scores(vectors: torch.nn.Embedding, pairs: dict[str, torch.Tensor]) -> torch.Tensor:
    return (vectors(pairs["src"]) * vectors(pairs["dst"])).sum(dim=1)


def chance_that_friends_win(vectors: torch.nn.Embedding, tables: dict[str, pa.Table]) -> float:
    """How often an unseen edge scores above a pair of strangers."""
    loaders = (rj.Loader(query, tables, batch_size=2000, seed=2) for query in (UNSEEN_FRIENDS, STRANGERS))
    friends, strangers = (
        scores(vectors, next(iter(DataLoader(loader, batch_size=None)))) for loader in loaders
    )
    return float((friends[:, None] > strangers).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=4000)
    people = parser.parse_args().people
    tables = made_up_graph(people)
    loaders = [rj.Loader(query, tables, batch_size=BATCH, seed=1) for query in (FRIENDS, STRANGERS)]

    torch.manual_seed(1)
    vectors = torch.nn.Embedding(people, 16, sparse=True)
    torch.nn.init.normal_(vectors.weight, std=0.1)
    optimizer = torch.optim.SparseAdam(vectors.parameters(), lr=0.03)
    for epoch in range(EPOCHS):
        for loader in loaders:
            loader.set_epoch(epoch)
        # The edges end first, and with them the epoch.
        batches = zip(
            *(DataLoader(loader, batch_size=None, num_workers=2) for loader in loaders), strict=False
        )
        for friends, strangers in batches:
            margins = torch.cat([scores(vectors, friends), -scores(vectors, strangers)])
            optimizer.zero_grad()
            torch.nn.functional.softplus(-margins).mean().backward()
            optimizer.step()
        print(f"After epoch {epoch + 1}: AUC {chance_that_friends_win(vectors, tables):.3f} on unseen edges")


if __name__ == "__main__":
    main()
