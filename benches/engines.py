"""Runs a workload in the shell or in a peer, each in a new process."""

import json
import math
import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import datafusion
import duckdb

from workloads import Workload

PEERS = ["DuckDB sample", "DuckDB sort", "DataFusion sort"]
RAM = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def build_shell(root: Path) -> Path:
    command = [
        "cargo",
        "build",
        "--release",
        "--bin",
        "random-join",
        "--message-format",
        "json-render-diagnostics",
    ]
    lines = subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return Path(next(path for line in lines if (path := json.loads(line).get("executable"))))


@dataclass
class Timing:
    seconds: float
    rows: int
    peak_mb: float


def summary(runs: list[tuple[str, float]]) -> Timing:
    """Of each run's last query."""
    results = [
        re.findall(r"^(\d+),.*\n1 row.*\nElapsed ([\d.]+)", printed, re.MULTILINE)[-1] for printed, _ in runs
    ]
    seconds = statistics.median(max(float(seconds), 0.001) for _, seconds in results)
    return Timing(seconds, int(results[0][0]), max(peak for _, peak in runs))


@dataclass
class Shell:
    path: Path
    patience: float = math.inf  # the seconds after which a process is stopped, with a `TimeoutError`

    def run(self, work: Workload, queries: list[str], cores: int | None = None) -> tuple[str, float]:
        """Runs the queries once the workload's tables are in memory."""
        return self.execute([*work.loads(), *queries], cores)

    def execute(
        self, statements: list[str], cores: int | None = None, memory: str | None = None
    ) -> tuple[str, float]:
        """What the shell printed, and its peak resident MB."""
        statements = ["SET datafusion.explain.format = 'indent'", *statements]
        with tempfile.NamedTemporaryFile("w", suffix=".sql") as script:
            script.write("".join(f"{text};\n" for text in statements))
            script.flush()
            # A command line holds only so much.
            words = (
                ["-f", script.name]
                if len(statements) > 100
                else [word for text in statements for word in ("-c", text)]
            )
            return self.watch([str(self.path), "--format", "csv", *words], statements[-1], cores, memory)

    def watch(
        self, command: list[str], query: str, cores: int | None, memory: str | None
    ) -> tuple[str, float]:
        if memory:
            command += ["--memory-limit", memory]
        if cores:
            allowed = sorted(os.sched_getaffinity(0))[:cores]
            command = ["taskset", "--cpu-list", ",".join(map(str, allowed)), *command]
        with tempfile.TemporaryFile("w+") as out:
            process, peak = subprocess.Popen(command, stdout=out), 0
            deadline = time.monotonic() + self.patience
            # The figure that `wait4` gives would include this process's own peak.
            while process.poll() is None:
                found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
                peak = int(found[1]) if found else peak
                time.sleep(0.01)
                if time.monotonic() > deadline:
                    process.kill()
                    process.wait()
                    raise TimeoutError(query)
            out.seek(0)
            printed = out.read()
        if process.returncode:
            raise SystemExit(f"{query} failed: {printed[-500:]}")
        return printed, peak * 1024 / 1e6

    def time(self, work: Workload, cores: int | None = None, again: bool = False) -> Timing:
        """The median of three processes, so that no index is reused.

        With `again`, each runs the query twice with the cache off, and the second run counts. That
        leaves out what the system charges for the first touch of fresh memory.
        """
        query = work.sampled(work.limit)
        queries = ["SET random_join.cache_size = 0", query, query] if again else [query]
        return summary([self.run(work, queries, cores) for _ in range(3)])

    def time_on_files(self, statements: list[str], memory: str | None = None) -> Timing:
        """The median of three processes. The last statement must give one row that starts with a count."""
        return summary([self.execute(statements, memory=memory) for _ in range(3)])

    def time_statement(self, setup: list[str], query: str) -> float:
        """The seconds to keep all rows of `query` in a table. It is the median of three processes."""
        runs = [self.execute([*setup, f"CREATE TABLE kept AS {query}"])[0] for _ in range(3)]
        return statistics.median(float(re.findall(r"Elapsed ([\d.]+)", printed)[-1]) for printed in runs)

    def metric(self, work: Workload, rows: int, name: str) -> int:
        return int(
            re.findall(rf"\b{name}=(\d+)", self.run(work, [f"EXPLAIN ANALYZE {work.sampled(rows)}"])[0])[0]
        )


def columns_of(query: str, loads: Sequence[str] = ()) -> list[str]:
    return [row[0] for row in duckdb.connect().execute("; ".join([*loads, f"DESCRIBE {query}"])).fetchall()]


def peers_for(work: Workload) -> list[str]:
    """A reservoir needs a size."""
    return PEERS if work.limit else PEERS[1:]


def connect(peer: str, loads: list[str]) -> Callable[[str], int]:
    """Loads the tables, and returns a function that counts a query's rows as they stream by."""
    if peer.startswith("DuckDB"):
        spill = str(Path(tempfile.gettempdir(), "random-join-spill"))
        db = duckdb.connect(config={"memory_limit": f"{RAM * 0.6:.0f}B", "temp_directory": spill})
        for statement in ["SET enable_progress_bar = false", *loads]:
            db.execute(statement)
        return lambda query: sum(batch.num_rows for batch in db.sql(query).to_arrow_reader())
    context = datafusion.SessionContext().enable_url_table()
    for statement in loads:
        context.sql(statement)
    return lambda query: sum(batch.to_pyarrow().num_rows for batch in context.sql(query).execute_stream())


def serve(peer: str, loads: list[str], query: str, pipe: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (RAM * 3 // 4, RAM * 3 // 4))
    count = connect(peer, loads)
    pipe.send(None)
    while True:
        start = time.perf_counter()
        rows = count(query)
        pipe.send((time.perf_counter() - start, rows))


def time_peer(peer: str, work: Workload, rows: int, cap: float) -> float:
    tail = "ORDER BY random()" + (f" LIMIT {work.limit}" if work.limit else "")
    if peer == "DuckDB sample":
        tail = f"USING SAMPLE reservoir({work.limit} ROWS)"
    return time_query(peer, work.loads(), f"SELECT * FROM ({work.plain()}) {tail}", rows, cap)


def time_query(peer: str, loads: list[str], query: str, rows: int | None, cap: float) -> float:
    """The best of up to three runs. A peer that is stopped or runs out of memory counts as `cap`."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=serve, args=(peer, loads, query, theirs))
    process.start()
    theirs.close()
    times: list[float] = []
    try:
        ours.recv()
        while len(times) < 3 and sum(times) < 1 and ours.poll(cap):
            seconds, returned = ours.recv()
            if rows not in (None, returned):
                raise SystemExit(f"{query}: {peer} returned {returned} rows, and random_join {rows}")
            times.append(seconds)
    except EOFError:
        print(f"{peer} failed on {query}")
    finally:
        process.kill()
        process.join()
    return min([cap, *times])
