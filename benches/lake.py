"""Samples of TPC-H's tables with all of their columns, straight from Parquet files."""

from dataclasses import dataclass

import engines
from engines import Shell
from workloads import Data, quoted

LOOKUPS = {"orders": "l_orderkey = o_orderkey", "customer": "o_custkey = c_custkey"}
SEED = "SET random_join.seed = 1"


@dataclass
class Sample:
    name: str
    is_star: bool = True
    rows: int = 1000
    settings: tuple[str, ...] = ()
    memory: str | None = None

    def source(self, data: Data, scale: int, fact: str = "{}") -> str:
        """The tables, with lineitem's file put into the pattern `fact`."""
        files = {name: quoted(data.tpch_file(name, scale)) for name in ("lineitem", *LOOKUPS)}
        joins = [f"JOIN {files[name]} {name} ON {key}" for name, key in LOOKUPS.items() if self.is_star]
        return " ".join([fact.format(files["lineitem"]), "lineitem", *joins])

    def shuffled(self, data: Data, scale: int) -> str:
        return f"SELECT * FROM {self.source(data, scale)} ORDER BY random() LIMIT {self.rows}"

    def by_hand(self, data: Data, scale: int) -> str:
        """Samples lineitem first, which is right only because every key is a foreign key."""
        fact = f"(SELECT * FROM {{}} USING SAMPLE reservoir({self.rows} ROWS))"
        return f"SELECT * FROM {self.source(data, scale, fact)}"

    def time(self, shell: Shell, data: Data, scale: int) -> engines.Timing:
        """The aggregate needs every column."""
        columns = engines.columns_of(self.shuffled(data, scale))
        largest = ", ".join(f"max({column})" for column in columns)
        query = f"SELECT count(*), {largest} FROM ({self.shuffled(data, scale)})"
        return shell.time_on_files([*self.settings, query], self.memory)


SAMPLES = [
    Sample("star"),
    Sample("star, with a seed", settings=(SEED,)),
    Sample("star, within 512 MiB", memory="512m"),
    Sample(
        "star, within 512 MiB, with a seed and 32 shards",
        settings=(SEED, "SET random_join.shards = 32"),
        memory="512m",
    ),
    Sample("star, a million rows", rows=10**6),
    Sample("one table", is_star=False),
    Sample("one table, with a seed", is_star=False, settings=(SEED,)),
]


def compare(shell: Shell, data: Data, cap: float) -> None:
    print("\n| TPC-H at scale 10 | random_join | Its peak memory | DuckDB by hand | DuckDB sort |")
    print("|---|--:|--:|--:|--:|")
    peers: dict[str, float] = {}
    for sample in SAMPLES:
        ours, cells = sample.time(shell, data, 10), []
        for query in (sample.by_hand(data, 10), sample.shuffled(data, 10)):
            if query not in peers:
                peers[query] = engines.time_query("DuckDB", [], query, sample.rows, cap)
            cells.append(f"{peers[query]:.1f} s" if peers[query] < cap else f"> {cap:g} s")
        figures = f"{ours.seconds:.2f} s | {ours.peak_mb:,.0f} MB | {' | '.join(cells)}"
        print(f"| {sample.name} | {figures} |", flush=True)


def scaling(shell: Shell, data: Data) -> None:
    """Rows for the table of `speed.scaling`."""
    for name, settings in (("star in files", ()), ("star in files, with a seed", (SEED,))):
        small, large = (
            Sample(name, rows=500, settings=settings).time(shell, data, scale) for scale in (1, 10)
        )
        figures = f"{small.seconds * 1000:,.0f} ms | {large.seconds * 1000:,.0f} ms"
        print(f"| {name} | first run | {figures} | {large.seconds / small.seconds:.1f} |", flush=True)
