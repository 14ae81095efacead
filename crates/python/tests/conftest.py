import datafusion
import numpy as np
import pandas as pd
import pytest

import datafusion_random_join


@pytest.fixture
def edges():
    """A multigraph whose low-numbered vertices are hubs."""
    ends = (np.random.default_rng(1).random((1500, 2)) ** 2 * 60).astype("int64")
    return pd.DataFrame(ends, columns=["src", "dst"])


@pytest.fixture
def ctx(edges):
    config = datafusion.SessionConfig().with_target_partitions(4).with_batch_size(100)
    context = datafusion.SessionContext(config).enable_url_table()
    datafusion_random_join.register(context)
    context.from_pandas(edges, "e")
    return context


@pytest.fixture
def rows(ctx):
    return lambda query, **more: [tuple(row.values()) for row in ctx.sql(query, **more).to_pylist()]
