"""What only a process of its own can show: imports, Ctrl-C, progress, exit and the examples."""

import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
#: It draws all of a million million rows, and keeps none.
ENDLESS = """SELECT a.value FROM range(1000000) a, range(1000000) b
    WHERE NOT EXISTS (SELECT 1 FROM range(2) WHERE value = (a.value + b.value) % 2)"""


def run(script, **more):
    done = subprocess.run(
        [sys.executable, "-c", script], text=True, timeout=120, stdout=subprocess.PIPE, **more
    )
    assert done.returncode == 0
    return done.stdout


def test_neither_datafusion_nor_torch_is_needed(tmp_path):
    (tmp_path / "datafusion.py").write_text("__version__ = '12.0.0'")
    script = """
import sys, datafusion_random_join as rj
assert len(list(rj.Loader("SELECT 1"))) == rj.Session().count("SELECT 1") == 1
assert not {"datafusion", "torch", "polars"} & sys.modules.keys()
try:
    rj.register(None)
except ImportError as error:
    print(error)
"""
    assert "register needs datafusion 55, and 12.0.0 is installed" in run(script, cwd=tmp_path)


def test_a_loader_may_be_made_before_torch_is_imported():
    script = """
import datafusion_random_join as rj
loader = rj.Loader("SELECT * FROM range(5)")
from torch.utils.data import DataLoader
print([len(batch["value"]) for batch in DataLoader(loader, batch_size=None)])
"""
    assert run(script) == "[5]\n"


def test_slow_work_frees_the_gil_shows_progress_and_obeys_ctrl_c():
    script = f"""
import os, signal, threading, time, datafusion_random_join as rj
session = rj.Session()
threading.Timer(3, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    session.sample({ENDLESS!r}, rows=1)
except KeyboardInterrupt:
    time.sleep(1)
    before = time.process_time()
    time.sleep(0.5)
    print(time.process_time() - before < 0.25, session.count("SELECT 1"))
"""
    terminal, errors = pty.openpty()
    assert run(script, stderr=errors) == "True 1\n"
    shown = os.read(terminal, 1 << 16).decode()
    assert re.search(r"\rrandom_join: [\d.]+ M rows read, .* s\)", shown) and shown.endswith(" \r")


@pytest.mark.parametrize(
    "join",
    [
        "JOIN n b ON a.k = b.k",
        "JOIN n b ON a.k = b.k AND a.v + b.v = -1",
        "JOIN n b ON a.v + b.v = -1",
        "CROSS JOIN n b",
    ],
)
def test_ctrl_c_stops_a_join_that_is_being_computed(join):
    script = f"""
import os, signal, threading, time, pyarrow as pa, datafusion_random_join as rj
session = rj.Session({{"n": pa.table({{"v": range(300_000), "k": [0, 1] * 150_000}})}})
threading.Timer(2, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    session.sql("SELECT a.v, max(a.v % (b.v + 1)) FROM n a {join} GROUP BY 1")
except KeyboardInterrupt:
    print(session.count("SELECT 1"))
    for _ in range(60):
        before = time.process_time()
        time.sleep(0.5)
        if time.process_time() - before < 0.1:
            print("idle")
            break
"""
    assert run(script) == "1\nidle\n"


def test_times_need_no_pandas(tmp_path):
    (tmp_path / "pandas.py").write_text("raise ImportError")
    script = """
import datafusion_random_join as rj
times = "SELECT TIMESTAMP '2024-01-02 03:04:05.123456789' AS t"
query = f"SELECT t, t - TIMESTAMP '2020-01-01' AS gap, t::TIME AS clock FROM ({times})"
loader = rj.Loader(query)
print(*(column[0] for column in next(iter(loader)).values()), sep="; ")
assert "2024-01-02 03:04:05.123456" in repr(rj.sample(query)) and loader.state_dict()["digests"]
nested = f"SELECT [t] AS list, struct(t) AS struct, map(['a'], [t]) AS map FROM ({times})"
assert "datetime" in repr(rj.sample(nested)) and len(next(iter(rj.Loader(nested)))) == 3
"""
    assert (
        run(script, cwd=tmp_path)
        == "2024-01-02 03:04:05.123456; 1462 days, 3:04:05.123456; 03:04:05.123456\n"
    )


def test_a_result_that_cannot_fit_is_refused_before_it_fills_the_memory():
    script = """
import datafusion_random_join as rj
try:
    rj.sample("SELECT a.value, repeat('x', 1000) AS text FROM range(1000000) a, range(1000000) b").to_arrow()
except MemoryError as error:
    print(error)
"""
    assert "the result has about 1,000,000,000,000 rows" in run(script)


def test_a_script_may_end_while_a_stream_runs():
    script = """
import numpy as np, pandas as pd, datafusion_random_join as rj
kept = rj.sample("SELECT * FROM t a, t b", {"t": pd.DataFrame({"v": np.arange(10**6)})}).batches()
print(next(kept).num_columns)
"""
    assert run(script) == "2\n"


def test_a_result_can_be_read_after_a_fork():
    script = """
import os, datafusion_random_join as rj
result = rj.sample("SELECT a.value FROM range(1000) a, range(300) b")
if os.fork() == 0:
    print(result.to_arrow().num_rows, flush=True)
    os._exit(0)
os.wait()
"""
    assert run(script) == "300000\n"


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/context.md"])
def test_the_snippets_of_the_docs_run(page, tmp_path):
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert snippets and run("\n".join(snippets), cwd=tmp_path)


def test_link_prediction_learns():
    script = [sys.executable, ROOT / "examples/link_prediction.py", "--people", "600"]
    printed = subprocess.run(script, text=True, timeout=300, stdout=subprocess.PIPE, check=True).stdout
    assert float(re.findall(r"AUC ([\d.]+\d)", printed)[-1]) > 0.8


def test_the_tasks_print_what_their_page_shows(tmp_path):
    page = (ROOT / "docs/tasks.md").read_text()
    script = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    shown = re.findall(r"^ *print\(.*\)  # (.*)$", script, re.MULTILINE)
    assert len(shown) >= 3 and run(script, cwd=tmp_path).splitlines() == shown


def test_the_interpreter_ends_only_after_a_function_has():
    script = """
import time, pyarrow as pa, datafusion_random_join as rj
def slow(v):
    time.sleep(0.5 if v[0].as_py() else 0.1)
    return v
session = rj.Session({"n": pa.table({"v": range(100_000)})})
session.register_function("slow", slow, [pa.int64()], pa.int64())
print(session.sql("SELECT v FROM n WHERE slow(v) >= 0 LIMIT 3").to_arrow().num_rows)
"""
    assert run(script) == "3\n"
