"""Times each threshold of `src/costs` and of the core at other values, on a workload that it governs.

This builds a copy of the shell that reads the thresholds from its environment. A threshold that guards a
short cut is also set so that the short cut is never taken, which shows whether that pays.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import engines
import shapes
from draws import PLANE, TRIANGLES
from engines import Shell
from workloads import CLIQUE4, CLIQUE5, TRIANGLE, Data, Workload, quoted

FOLDERS = ["src", "crates/renum/src"]
CONSTANT = re.compile(r"^(pub\(crate\) |)const (\w+): (\w+) = (.*);$", re.MULTILINE)
NEVER = 2**31
SEEDED = "SET random_join.seed = 1"


@dataclass
class Case:
    name: str
    statements: list[str]  # the last is timed
    thresholds: str  # a pattern for their names
    never: dict[str, int] = field(default_factory=dict)  # values that turn a short cut off


def make_tunable(root: Path) -> list[str]:
    """Turns each threshold into a function that reads the environment once, and returns their names."""
    names: list[str] = []
    for folder in FOLDERS:
        tables = sorted((root / folder / "costs").glob("*.rs"))
        found = [match[2] for table in tables for match in CONSTANT.finditer(table.read_text())]
        use = re.compile(rf"^(?:pub\S* )?use [^;]*;|(?<!const )\b({'|'.join(found)})\b", re.MULTILINE)
        for source in (root / folder).rglob("*.rs"):
            text = use.sub(lambda match: match[0] + ("()" if match[1] else ""), source.read_text())
            source.write_text(CONSTANT.sub(as_function, text) if source in tables else text)
        names += found
    return names


def as_function(constant: re.Match[str]) -> str:
    """The variable holds a factor, or `=` and a value."""
    visibility, name, kind, value = constant.groups()
    return f"""#[allow(non_snake_case)] {visibility}fn {name}() -> {kind} {{
        static VALUE: std::sync::LazyLock<{kind}> = std::sync::LazyLock::new(|| {{
            let usual: {kind} = {value};
            let Ok(text) = std::env::var("{name}") else {{ return usual }};
            let number: f64 = text.trim_start_matches('=').parse().unwrap();
            let least = if usual as f64 >= 1.0 {{ 1.0 }} else {{ 0.0 }};
            (if text.starts_with('=') {{ number }} else {{ (usual as f64 * number).max(least) }}) as {kind}
        }});
        *VALUE
    }}"""


def call(work: Workload, *before: str) -> list[str]:
    return [*work.loads(), *before, work.sampled(work.limit)]


def stored(query: str) -> str:
    return f"CREATE TABLE drawn AS {query}"


def graph_cases(data: Data) -> Iterator[Case]:
    web = data.graph("", TRIANGLE, "web", 500)
    yield Case("500 triangles", call(web), "FEW_SLOTS|ROOT|DENSE_|RADIX|SPARSE_CODES|CACHED_OFFSETS")
    yield Case("100k 4-cycles", call(data.graph("", "xy yz zw wx", "wiki", 10**5)), "SPANNING|HEAVY|GUIDE")
    cliques = data.graph("", CLIQUE5, "wiki", 10**5)
    thresholds = "DENSITY|SPARSE_SLOTS|RELAYOUT|TYPICAL|VERSIONED|TREE_ADV|SORTED_PROBES"
    yield Case("100k 5-cliques", call(cliques), thresholds, {"SORTED_PROBES_LEAST_POSITIONS": NEVER})
    cliques = data.graph("", CLIQUE4, "wiki", 3 * 10**6)
    yield Case("3M 4-cliques", call(cliques), "^PROBE_|^SWEEP|WINDOW|BITMAP|BINARY|WALK|VISIT|INTERSECTION")
    yield Case("all triangles", call(data.whole()), "UNLIMITED_READ_|SWEPT_COMB")
    yield Case("linked triangles, no row", call(data.dead_end()), "MATERIALISED|DEAD_ENDS|ROUNDS|PER_DROP")
    small = data.graph("", TRIANGLE, "facebook", 10**5)
    yield Case(
        "100k triangles by the tree", call(small, "SET random_join.method = tree"), "BURST|COVER|ACCESSES"
    )
    count = "SELECT * FROM random_join_count('edge(x, y)', 'edge(y, z)', 'edge(z, x)')"
    yield Case("a count of triangles", [*small.loads(), count], "FIRST_COUNT")
    by_weight = f"SELECT a.src {TRIANGLES} ORDER BY -ln(random()) / (a.src % 9 + 1.0) LIMIT 100000"
    yield Case("100k triangles by weight", [*small.loads(), stored(by_weight)], "WEIGHTED")
    each = f"SELECT a.src {TRIANGLES} QUALIFY row_number() OVER (PARTITION BY a.src ORDER BY random()) <= 50"
    yield Case("50 triangles at each vertex", [*small.loads(), stored(each)], "STRATUM")
    yield Case(
        "500 triangles in 8 shards",
        call(web, "SET random_join.shards = 8"),
        "SHARD_(COUNTS|FACTOR|LEAST|LOAD)",
    )
    insert = "INSERT INTO edge SELECT src + 1, dst FROM edge LIMIT 1000"
    grown = call(web, *[web.sampled(500), insert] * 3)
    yield Case("500 triangles after inserts", grown, "DELTA|MERGE_ROW", {"DELTA_LEVEL_RATIO": NEVER})
    thinned = call(web, SEEDED, web.sampled(500), "DELETE FROM edge WHERE (src * 31 + dst) % 9973 = 0")
    yield Case("500 seeded triangles after a delete", thinned, "ALIGN")


def table_cases(data: Data) -> Iterator[Case]:
    flights, chain = shapes.loads(data)["flights"], data.tpch("chain")
    uncached = "SET random_join.cache_size = 0"
    yield Case("a key join", call(chain, uncached), "FACT_", {"FACT_ROWS_PER_SAMPLED_ROW": NEVER})
    texts = data.texts()
    near = "SELECT a.src, b.dst FROM edge a JOIN edge b ON a.dst = b.src WHERE a.src LIKE '%/100_'"
    reduced = [*texts.loads(), stored(f"{near} ORDER BY random() LIMIT 500")]
    never = {"SEMI_JOIN_LEAST_ROWS": NEVER}
    yield Case("paths from a few vertices", reduced, "SEMI_JOIN_(LEAST|SIZE|PILOT)", never)
    whole = Workload("", chain.atoms, chain.tables, None)
    yield Case("all rows of a key join", call(whole), "RECORDS|READER_GROWTH", {"RECORDS_LEAST_ROWS": NEVER})
    some = Workload("", chain.atoms[:2], chain.tables, 400_000)
    again = call(some, some.sampled(some.limit), some.sampled(some.limit))
    yield Case("400k rows of a key join, again", again, "PREFETCH", {"PREFETCH_LEAST_ROWS": NEVER})
    few = "CREATE TABLE few AS SELECT * FROM flights LIMIT 60000"
    wide = "SELECT a.dest, b.flight, a.distance, b.minute FROM few a JOIN few b ON a.dest = b.dest"
    wide += " ORDER BY random() LIMIT 10000000"
    pairs_of_few = [flights, few, f"SELECT max(dest), max(flight), max(distance), max(minute) FROM ({wide})"]
    yield Case("10M pairs of 60k flights", pairs_of_few, "CONCAT", {"CONCATENATED_COLUMN_BYTES": 0})
    by_plane = stored(f"SELECT a.dest, b.flight {PLANE} ORDER BY random() LIMIT 50000")
    yield Case("50k seeded pairs", [flights, SEEDED, by_plane], "ALL_FINGER", {"ALL_FINGERPRINTS_RATIO": 1})
    yield Case("a seeded key join", call(chain, SEEDED), "DRAW_AHEAD_INDEX")
    pairs = f"SELECT a.dest, b.flight {PLANE} AND"
    ranged = stored(f"{pairs} a.minute < b.minute - 400000 ORDER BY random() LIMIT 10000")
    yield Case("a range beside a key", [flights, ranged], "RANGE|PILOT_(LEAST|PASSING|SKIPPED)")
    rare = stored(f"{pairs} (a.distance * b.flight) % 1000 = 7 ORDER BY random() LIMIT 10000")
    yield Case("a filter that few pairs pass", [flights, rare], "PREJOIN|PLAIN_JOIN|PILOT_ASSUMED|^DRAW_NS")
    either = stored(f"{pairs} true UNION ALL {pairs} true ORDER BY random() LIMIT 1000 OFFSET 5000000")
    yield Case("a far offset in a union", [flights, SEEDED, either], "RESUME", {"RESUME_LEAST_OFFSET": NEVER})


def file_cases(data: Data) -> Iterator[Case]:
    lineitem, orders = (quoted(data.tpch_file(name, 1)) for name in ("lineitem", "orders"))
    star = f"SELECT * FROM {lineitem} l JOIN {orders} o ON l_orderkey = o_orderkey ORDER BY random()"
    yield Case("a star in files", [stored(f"{star} LIMIT 100")], "LARGE_|LATE_", {"LARGE_FILES_BYTES": 2**40})
    yield Case(
        "a seeded star in files",
        [SEEDED, stored(f"{star} LIMIT 100")],
        "KEPT_ROWS|DRAW_AHEAD_ROWS",
        {"KEPT_ROWS_BYTES": 0, "DRAW_AHEAD_ROWS": 1},
    )
    yield Case("500k rows of a star in files", [stored(f"{star} LIMIT 500000")], "^FETCH_")


def milliseconds(shell: Shell, case: Case, name: str = "UNUSED", setting: str = "") -> str:
    """The best of three processes, with one variable set."""
    os.environ[name] = setting
    try:
        runs = (
            re.findall(r"^Elapsed ([\d.]+)", shell.execute(case.statements)[0], re.MULTILINE) for _ in "123"
        )
        return f"{min(float(times[-1]) for times in runs) * 1000:.0f}"
    except TimeoutError:
        return "stopped"
    finally:
        del os.environ[name]


def compare(root: Path, data: Data) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(
            shutil.copytree(root, Path(scratch, "copy"), ignore=shutil.ignore_patterns("target", ".git"))
        )
        names = make_tunable(copy)
        sweep(Shell(engines.build_shell(copy), patience=20), names, data)


def sweep(shell: Shell, names: list[str], data: Data) -> None:
    print("\n| Workload | Threshold | As it is, ms | A quarter | Four times | Never |")
    print("|---|---|--:|--:|--:|--:|")
    for case in (*table_cases(data), *file_cases(data), *graph_cases(data)):
        usual = milliseconds(shell, case)
        for name in (name for name in names if re.search(case.thresholds, name)):
            cells = [milliseconds(shell, case, name, factor) for factor in ("0.25", "4")]
            cells.append(
                milliseconds(shell, case, name, f"={case.never[name]}") if name in case.never else ""
            )
            print(f"| {case.name} | `{name}` | {usual} | {' | '.join(cells)} |", flush=True)
