"""Looks for joins on which DuckDB is faster, among generated ones of many shapes, skews and key types."""

import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import numpy as np

import engines
from engines import Shell
from workloads import CLIQUE4, CLIQUE5, Workload, quoted

SHAPES = {
    "pair": "ab bc",
    "chain": "ab bc cd de",
    "star": "abc ad be cf",
    "two keys": "abc abd",
    "triangle": "ab bc ca",
    "triangle with tails": "ab bc ca ad be",
    "wide triangle": "abd bce caf",
    "4-cycle": "ab bc cd da",
    "5-cycle": "ab bc cd de ea",
    "6-cycle": "ab bc cd de ef fa",
    "diamond": "ab bc cd da ac",
    "house": "ab bc cd de ea ac",
    "bow tie": "ab bc ca cd de ec",
    "linked triangles": "ab bc ca cd de ef fd",
    "triples": "abc bcd cda dab",
    "4-clique": CLIQUE4,
    "5-clique": CLIQUE5,
}
KEYS = {"dense": "{}", "hashed": "(hash({}) >> 1)::BIGINT", "text": "md5({}::VARCHAR)"}
# Below this, a time is that of planning.
NOISE = 0.02


@dataclass
class Generator:
    rng: np.random.Generator
    folder: Path

    def join(self) -> Workload:
        shape, keys = str(self.rng.choice(list(SHAPES))), str(self.rng.choice(list(KEYS)))
        rows = int(10 ** self.rng.uniform(3.5, 5.5))
        values, skew = int(rows / 10 ** self.rng.uniform(0, 2)), self.rng.uniform(1, 5)
        is_self_join, limit = self.rng.random() < 0.4, int(self.rng.choice([100, 10**4, 10**6]))
        atoms, tables = [], {}
        for number, variables in enumerate(SHAPES[shape].split()):
            name = f"t{len(variables)}" if is_self_join else f"t{number}"
            if name not in tables:
                own_rows = rows if self.rng.random() < 0.7 else int(rows ** self.rng.uniform(0.3, 1))
                tables[name] = self.table(name, (own_rows, len(variables)), values, skew, KEYS[keys])
            atoms.append(f"{name}({', '.join(variables)})")
        name = f"{shape}, {len(tables)} tables of {rows:,} rows, {values:,} {keys} keys, skew {skew:.1f}"
        return Workload(name, atoms, tables, limit)

    def table(self, name: str, size: tuple[int, int], values: int, skew: float, key: str) -> Path:
        """Low numbers are hubs, except in some columns that are shifted."""
        shifts = self.rng.integers(values, size=size[1]) * (self.rng.random(size[1]) < 0.25)
        numbers = ((self.rng.random(size) ** skew * values).astype(np.int64) + shifts) % values
        columns = {f"c{place}": column.copy() for place, column in enumerate(numbers.T)}
        db, path = duckdb.connect(), self.folder / f"{name}.parquet"
        db.register("numbers", columns)
        distinct = "DISTINCT" if self.rng.random() < 0.7 else ""
        keys = ", ".join(f"{key.format(column)} AS {column}" for column in columns)
        db.sql(f"COPY (SELECT {distinct} {keys} FROM numbers) TO {quoted(path)}")
        return path


def time_duckdb(work: Workload, cap: float) -> float:
    """The best of two runs, each stopped at `cap`."""
    db, best = duckdb.connect(), cap
    for statement in work.loads():
        db.execute(statement)
    query = f"{work.plain()} ORDER BY random()" + (f" LIMIT {work.limit}" if work.limit else "")
    for _ in range(2):
        timer, start = threading.Timer(best, db.interrupt), time.perf_counter()
        timer.start()
        with suppress(duckdb.InterruptException):
            db.execute(f"CREATE OR REPLACE TABLE kept AS {query}")
            best = min(best, time.perf_counter() - start)
        timer.cancel()
        timer.join()
        if best == cap:
            break
    return best


def compare(shell: Shell, count: int, cap: float) -> None:
    """Lists the joins that take us more than twice DuckDB's time, or more than `cap`."""
    print("\n| Seed | Join | Rows | random_join | DuckDB sort |\n|--:|---|--:|--:|--:|")
    shell, losses = replace(shell, patience=cap), 0
    for seed in range(count):
        with tempfile.TemporaryDirectory() as folder:
            work = Generator(np.random.default_rng(seed), Path(folder)).join()
            try:
                ours = engines.summary([shell.run(work, [work.sampled(work.limit)])])
                if ours.rows != work.limit:
                    work.limit = None
            except TimeoutError:
                ours = engines.Timing(cap, 0, 0)
            peer = time_duckdb(work, ours.seconds)
        is_lost = ours.seconds > max(2 * peer, NOISE)
        losses += is_lost
        if is_lost or ours.seconds == cap:
            cells = [f"{'> ' * (seconds == cap)}{seconds:.3f} s" for seconds in (ours.seconds, peer)]
            rows = "" if ours.seconds == cap else f"{ours.rows:,}"
            print(f"| {seed} | {work.name} | {rows} | {' | '.join(cells)} |", flush=True)
    print(f"\nDuckDB was more than twice as fast on {losses} of {count} joins.")
