"""Trains a model on a join of billions of rows, and stops when the validation loss settles.

Each row is a pair of purchases by one customer, and the model learns whether the second is returned.
Rows come in uniformly random order, so the first are a fair validation set and every later batch is
a fair minibatch.

    pip install . scikit-learn pandas && python examples/train.py
"""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import log_loss

import datafusion_random_join as rj

PAIRS = """SELECT a.price AS earlier_price, b.price, b.returned, fussiness
    FROM purchases a JOIN purchases b USING (customer) JOIN customers USING (customer)"""
VALIDATION_ROWS = 20_000
# Training stops after this many batches in a row that improve the loss by less than TOLERANCE.
PATIENCE, TOLERANCE = 10, 1e-4


def made_up_shop() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    fussiness = rng.normal(size=1_000)
    customer = (rng.random(1_800_000) ** 2 * len(fussiness)).astype(int)
    price = rng.normal(size=len(customer))
    returned = rng.logistic(size=len(customer)) < price + 2 * fussiness[customer]
    return {
        "purchases": pd.DataFrame({"customer": customer, "price": price, "returned": returned}),
        "customers": pd.DataFrame({"customer": range(len(fussiness)), "fussiness": fussiness}),
    }


def examples(rows: pa.RecordBatch | pa.Table) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    features = np.column_stack([rows[name] for name in ("earlier_price", "price", "fussiness")])
    return features, np.asarray(rows["returned"])


def main() -> None:
    session = rj.Session(made_up_shop())
    size = session.count(PAIRS)

    # With one seed, the two queries are disjoint pages of one order.
    session.sql("SET random_join.seed = 42")
    shuffled = f"{PAIRS} ORDER BY random()"
    features, labels = examples(session.sql(f"{shuffled} LIMIT {VALIDATION_ROWS}").to_arrow())
    model = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=1e-4, random_state=1)
    best, stale, seen = np.inf, 0, 0
    for rows in session.sql(f"{shuffled} OFFSET {VALIDATION_ROWS}").batches():
        model.partial_fit(*examples(rows), classes=[False, True])
        loss, seen = log_loss(labels, model.predict_proba(features)), seen + rows.num_rows
        best, stale = min(best, loss), (0 if loss < best - TOLERANCE else stale + 1)
        if stale == PATIENCE:
            break
    print(f"The loss settled at {best:.3f} after {seen:,} of {size:,} rows.")


if __name__ == "__main__":
    main()
