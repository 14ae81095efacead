"""The benchmark's joins, and their tables as Parquet files."""

import re
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import numpy as np

import graphs

# Each graph's public file, and the scale and draws of the R-MAT graph that stands in for it.
GRAPHS = {
    "web": ("cnr-2000.tsv.gz", 19, 2_700_000),
    "facebook": ("facebook_combined.txt.gz", 12, 90_000),
    "wiki": ("Wiki-Vote.txt.gz", 15, 100_000),
    "gnutella": ("p2p-Gnutella31.txt.gz", 20, 150_000),
}
TPCH = {
    "lineitem(orderkey, suppkey, line, price, shipped)": (
        "l_orderkey, l_suppkey, l_linenumber, l_extendedprice, l_shipdate"
    ),
    "orders(orderkey, custkey, ordered)": "o_orderkey, o_custkey, o_orderdate",
    "customer(custkey, nationkey, buyer)": "c_custkey, c_nationkey, c_name",
    "supplier(suppkey, nationkey, seller)": "s_suppkey, s_nationkey, s_name",
}
TRIANGLE, CLIQUE4 = "xy yz zx", "xy yz zx zw wx yw"
CLIQUE5 = f"{CLIQUE4} xv yv zv wv"


def quoted(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"


@dataclass
class Workload:
    name: str
    atoms: list[str]  # such as "edge(x, y)"
    tables: dict[str, Path]
    limit: int | None
    shards: int = 1

    def loads(self) -> list[str]:
        return [f"CREATE TABLE {name} AS SELECT * FROM {quoted(path)}" for name, path in self.tables.items()]

    def input_rows(self) -> int:
        return sum(duckdb.read_parquet(str(path)).shape[0] for path in self.tables.values())

    def sampled(self, limit: int | None) -> str:
        """Reads every column of the sample, and prints one row."""
        columns = dict.fromkeys(name for atom in self.atoms for name in re.findall(r"\w+", atom)[1:])
        inputs = ", ".join(f"'{atom}'" for atom in self.atoms) + f", shards => {self.shards}"
        sample = f"SELECT * FROM random_join({inputs})" + (f" LIMIT {limit}" if limit else "")
        return f"SELECT count(*), {', '.join(f'max({name})' for name in columns)} FROM ({sample})"

    def plain(self) -> str:
        first: dict[str, str] = {}
        sources, equalities = [], []
        for number, atom in enumerate(self.atoms):
            table, *names = re.findall(r"\w+", atom)
            sources.append(f"{table} AS t{number}({', '.join(names)})")
            equalities += [f"{first[name]} = t{number}.{name}" for name in names if name in first]
            first |= {name: f"t{number}.{name}" for name in names if name not in first}
        condition = " AND ".join(equalities) or "true"
        return f"SELECT {', '.join(first.values())} FROM {', '.join(sources)} WHERE {condition}"


@dataclass
class Data:
    public: Path | None
    folder: Path

    def find(self, name: str) -> Path | None:
        return next(self.public.rglob(name), None) if self.public else None

    def table(self, name: str, query: Callable[[duckdb.DuckDBPyConnection], str]) -> Path:
        path = self.folder / f"{name}.parquet"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            db, partial = duckdb.connect(), path.with_suffix(".partial")
            db.sql(f"COPY ({query(db)}) TO {quoted(partial)} (FORMAT parquet)")
            partial.rename(path)
        return path

    def edges(self, name: str, pairs: Callable[[], graphs.Pairs]) -> Path:
        """Stores edges in no useful order."""

        def query(db: duckdb.DuckDBPyConnection) -> str:
            edges = pairs()
            order = np.random.default_rng(1).permutation(len(edges))
            db.register("edges", {"src": edges[order, 0], "dst": edges[order, 1]})
            return "FROM edges"

        return self.table(name, query)

    def rmat(self, scale: int, draws: int) -> Path:
        return self.edges(f"rmat-{scale}-{draws}", lambda: graphs.rmat(scale, draws))

    def graph(self, shape: str, edges: str, name: str, limit: int | None) -> Workload:
        file, scale, draws = GRAPHS[name]
        if found := self.find(file):
            return pattern(f"{shape}, {name}", edges, self.edges(name, lambda: graphs.read(found)), limit)
        return pattern(f"{shape}, R-MAT {scale}", edges, self.rmat(scale, draws), limit)

    def rekeyed(self, kind: str, key: str) -> Workload:
        """500 triangles of the web graph, with an SQL expression of each vertex as its `key`."""
        work = self.graph(f"500 triangles, {kind}", TRIANGLE, "web", 500)
        source, keys = work.tables["edge"], f"{key.format('src')} AS src, {key.format('dst')} AS dst"
        table = self.table(f"{source.stem}, {kind}", lambda _: f"SELECT {keys} FROM {quoted(source)}")
        return replace(work, tables={"edge": table})

    def texts(self) -> Workload:
        return self.rekeyed("text keys", "'https://example.org/' || {}")

    def hashed(self) -> Workload:
        return self.rekeyed("hashed keys", "(hash({}) >> 1)::BIGINT")

    def dead_end(self) -> Workload:
        """A triangle that is linked to another in a graph that has none."""
        work = self.graph("linked triangles, no row", "xy yz zx zu", "facebook", None)
        edges = quoted(work.tables["edge"])
        two_sided = self.table(
            f"{work.tables['edge'].stem}, two-sided", lambda _: f"FROM {edges} WHERE (src + dst) % 2 = 1"
        )
        atoms = [*work.atoms, "odd(u, v)", "odd(v, w)", "odd(w, u)"]
        return replace(work, atoms=atoms, tables=work.tables | {"odd": two_sided})

    def routes(self, shape: str, last: str, limit: int) -> Workload:
        if found := self.find("routes.dat*"):
            source = f"SELECT #1, #3, #5 FROM read_csv({quoted(found)}, header = false, all_varchar = true)"
        else:
            airport = "'P' || floor(3000 * pow(hash(range, {}) / 2 ** 64, 3))::INT"
            source = f"SELECT 'L' || range % 500, {airport.format(1)}, {airport.format(2)} FROM range(67000)"
        name = "routes" if found else "made-up routes"
        table = self.table(name, lambda _: f"FROM ({source}) AS routes(airline, origin, dest)")
        atoms = ["routes(line1, a, b)", "routes(line2, b, c)", f"routes(line3, c, {last})"]
        return Workload(f"{shape}, {name}", atoms, {"routes": table}, limit)

    def tpch_file(self, name: str, scale: int) -> Path:
        """A table with all of its columns, as the generator writes it."""
        folder = self.folder / f"tpch-{scale}"
        path = folder / f"{name}.parquet"
        if not path.exists():
            generator = Path(sys.executable).with_name("tpcgen-cli")
            arguments = ["tpch", "parquet", "-s", str(scale), f"--tables={name}", f"--output-dir={folder}"]
            subprocess.run([generator, *arguments], check=True, capture_output=True)
        return path

    def tpch_table(self, atom: str, scale: int) -> tuple[str, Path]:
        name = atom.partition("(")[0]
        return name, self.table(
            f"{name}-{scale}", lambda _: f"SELECT {TPCH[atom]} FROM {quoted(self.tpch_file(name, scale))}"
        )

    def tpch(self, shape: str, scale: int = 1) -> Workload:
        atoms = list(TPCH)[: {"chain": 3, "cycle": 4}[shape]]
        return Workload(f"{shape}, TPC-H", atoms, dict(self.tpch_table(atom, scale) for atom in atoms), 500)

    def threaded(self) -> list[Workload]:
        return [
            self.graph("1M triangles", TRIANGLE, "web", 10**6),
            self.graph("all 4-cliques", CLIQUE4, "wiki", None),
        ]

    def shapes(self) -> list[Workload]:
        shapes = {
            "triangles": TRIANGLE,
            "4-cliques": CLIQUE4,
            "4-cycles": "xy yz zw wx",
            "5-cycles": "xy yz zw wv vx",
        }
        return [self.graph(shape, edges, "web", 500) for shape, edges in shapes.items()]

    def whole(self) -> Workload:
        return self.graph("all triangles", TRIANGLE, "facebook", None)

    def endless(self) -> Workload:
        return self.graph("paths of 3", "xy yz zw", "facebook", None)

    def compared(self) -> list[Workload]:
        return [
            self.graph("500 triangles", TRIANGLE, "web", 500),
            self.graph("500 triangles", TRIANGLE, "facebook", 500),
            self.whole(),
            *self.threaded(),
            self.graph("100k 4-cycles", "xy yz zw wx", "wiki", 10**5),
            self.graph("all 4-cliques", CLIQUE4, "gnutella", None),
            self.graph("100k 5-cliques", CLIQUE5, "web", 10**5),
            self.graph("100k 5-cliques", CLIQUE5, "wiki", 10**5),
            self.texts(),
            self.hashed(),
            self.dead_end(),
            self.routes("1M paths of 3", "d", 10**6),
            self.routes("100k triangles", "a", 10**5),
            self.tpch("chain"),
            self.tpch("cycle"),
            Workload("all rows of a key join, TPC-H", list(TPCH)[:2], self.tpch("chain").tables, None),
            Workload("one table, TPC-H", list(TPCH)[:1], self.tpch("chain").tables, 500),
        ]

    def scaled(self) -> list[list[Workload]]:
        sizes = ((19, 2_500_000), (22, 25_000_000))
        triangles = [pattern("triangles, R-MAT", TRIANGLE, self.rmat(*size), 500) for size in sizes]
        return [triangles, *([self.tpch(shape, scale) for scale in (1, 10)] for shape in ("chain", "cycle"))]


def pattern(name: str, edges: str, table: Path, limit: int | None) -> Workload:
    return Workload(name, [f"edge({edge[0]}, {edge[1]})" for edge in edges.split()], {"edge": table}, limit)
