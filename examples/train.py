"""Trains a model on a join of billions of rows, and stops when the validation loss settles.

Each row is a pair of purchases by one customer, and the model learns whether the second is returned.
Rows come in uniformly random order, so the first are a fair validation set and every later batch is
a fair minibatch.

    pip install . scikit-learn pandas && python examples/train.py
"""

import datafusion
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import log_loss

import datafusion_random_join

INPUTS = "'purchases(customer, earlier_price, _)', 'purchases(customer, price, returned)', 'customers'"
VALIDATION_ROWS = 20_000
# Training stops after this many batches in a row that improve the loss by less than TOLERANCE.
PATIENCE, TOLERANCE = 10, 1e-4


def load_shop(ctx: datafusion.SessionContext) -> None:
    rng = np.random.default_rng(1)
    fussiness = rng.normal(size=1_000)
    customer = (rng.random(1_800_000) ** 2 * len(fussiness)).astype(int)
    price = rng.normal(size=len(customer))
    returned = rng.logistic(size=len(customer)) < price + 2 * fussiness[customer]
    ctx.from_pandas(pd.DataFrame({"customer": customer, "price": price, "returned": returned}), "purchases")
    ctx.from_pandas(pd.DataFrame({"customer": range(len(fussiness)), "fussiness": fussiness}), "customers")


def examples(rows: pa.RecordBatch | pa.Table) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    features = np.column_stack([rows[name] for name in ("earlier_price", "price", "fussiness")])
    return features, np.asarray(rows["returned"])


def main() -> None:
    ctx = datafusion.SessionContext()
    datafusion_random_join.register(ctx)
    load_shop(ctx)
    size = ctx.sql(f"SELECT estimate FROM random_join_count({INPUTS})").to_pylist()[0]["estimate"]

    # With one seed, the two queries are disjoint pages of one order.
    pairs = f"SELECT * FROM random_join({INPUTS}, {{seed: 42}})"
    features, labels = examples(ctx.sql(f"{pairs} LIMIT {VALIDATION_ROWS}").to_arrow_table())
    model = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=1e-4, random_state=1)
    best, stale, seen = np.inf, 0, 0
    for batch in ctx.sql(f"{pairs} OFFSET {VALIDATION_ROWS}").execute_stream():
        rows = batch.to_pyarrow()
        model.partial_fit(*examples(rows), classes=[False, True])
        loss, seen = log_loss(labels, model.predict_proba(features)), seen + rows.num_rows
        best, stale = min(best, loss), (0 if loss < best - TOLERANCE else stale + 1)
        if stale == PATIENCE:
            break
    print(f"The loss settled at {best:.3f} after {seen:,} of {size:,} rows.")


if __name__ == "__main__":
    main()
