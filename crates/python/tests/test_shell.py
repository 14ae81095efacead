"""The `random-join` command that the wheel installs."""

import signal
import subprocess
import sys
from pathlib import Path

import datafusion_random_join as rj

SHELL = Path(sys.executable).with_name("random-join")
PAIRS = "SELECT a.value AS x, b.value AS y FROM range(1000) a, range(1000) b"


def shell(*arguments, **more):
    return subprocess.run([SHELL, *arguments], capture_output=True, text=True, timeout=60, **more)


def test_the_shell_gives_the_rows_of_the_package_and_loads_no_pyarrow(tmp_path):
    for name in ("pyarrow", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    query = f"SELECT * FROM random_join('{PAIRS}', seed => 1) LIMIT 3"
    done = shell("-q", "--format", "csv", "-c", query, env={"PYTHONPATH": str(tmp_path)})
    rows = rj.sample(PAIRS, rows=3, seed=1).to_arrow().to_pylist()
    assert done.stdout.splitlines() == ["x,y", *(f"{row['x']},{row['y']}" for row in rows)]


def test_its_status_tells_a_mistake():
    assert [shell(*words).returncode for words in (["--version"], ["-c", "SELEC"], ["--nosuch"])] == [0, 1, 2]


def test_ctrl_c_ends_a_command():
    endless = "SELECT sum(a.value % (b.value + 1)) FROM range(1000000) a, range(1000000) b"
    with subprocess.Popen([SHELL, "-c", endless], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"random-join")
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == -signal.SIGINT
