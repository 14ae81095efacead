"""Where this process stands among the ranks and workers of a training job."""

import ctypes
import os
import sys
from typing import Any

MAX_WORKERS = 1024


class Shared(ctypes.Structure):
    """What a loader and its copies in workers must agree on."""

    #: `resumed` has, for each worker, the serial of the last state that it has gone on from.
    _fields_ = (("epoch", ctypes.c_int64), ("resumed", ctypes.c_int64 * MAX_WORKERS))


def torch_module(module: str) -> Any:
    """A module of PyTorch, or None if the program has not imported it."""
    return sys.modules.get(f"torch.{module}")


def this_worker() -> Any:
    """What PyTorch knows of this process, if it is a worker of a `DataLoader`."""
    return data.get_worker_info() if (data := torch_module("utils.data")) else None


def this_rank() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if it is one."""
    distributed = torch_module("distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return None
