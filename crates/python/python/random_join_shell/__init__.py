"""The `random-join` command. It is a package of its own, so that it starts without PyArrow or NumPy."""

import importlib.machinery
import importlib.util
import signal
import sys


def main() -> None:
    package = importlib.util.find_spec("datafusion_random_join")
    folders = package.submodule_search_locations if package else []
    native = importlib.machinery.PathFinder.find_spec("datafusion_random_join._native", folders)
    if native is None or native.loader is None:
        sys.exit("random-join: the package datafusion_random_join is missing; install it again")
    module = importlib.util.module_from_spec(native)
    native.loader.exec_module(module)
    # Python's own handler would only take note of Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(0 if module.shell(sys.argv) else 1)
