"""Setting up a command's process: its rank among several, its GPUs, and its memory allocator.

`stgae denoise` uses the rank to take its share of a batch. `stgae train` also connects the
processes, so that JAX sees the devices of all.
"""

import argparse
import ctypes
import os
import platform
import re
from typing import NamedTuple

from stgae_jax.errors import InputError

_LOOPBACK = ("localhost", "127.", "[::1]")
# The numbers of mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8


class Rank(NamedTuple):
    """Which of a command's processes this one is."""

    number: int  # from 0
    among: int  # how many processes there are


def add_process_options(parser: argparse.ArgumentParser, meet: bool) -> None:
    """Add the options for running as one of several processes.

    With `meet`, the processes must connect to each other, and --coordinator is added.
    """
    add = parser.add_argument_group("several processes").add_argument
    add("--processes", type=int, metavar="N", help="how many run this command")
    add("--process-id", type=int, metavar="I", help="which of them this is, from 0")
    if meet:
        add("--coordinator", metavar="HOST:PORT", help="process 0's host, and a free port on it")
    add("--slurm", action="store_true", help="under srun: take all of these from SLURM")


def rank_of(arguments: argparse.Namespace) -> Rank:
    """Return this process's rank, from SLURM or from --process-id and --processes.

    With none of these it is the only process.

    Raises:
        InputError: The options contradict each other, or --slurm is given outside of srun.
    """
    given = arguments.process_id, arguments.processes
    if arguments.slurm:
        if given != (None, None):
            raise InputError("Give --slurm, or else --processes and --process-id.")
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError("--slurm works only in a command that srun starts.")
        return Rank(int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_NTASKS"]))
    if given in ((None, None), (None, 1)):
        return Rank(0, 1)
    if None in given or not 0 <= given[0] < given[1]:
        raise InputError("Give --processes N together with a --process-id from 0 to N - 1.")
    return Rank(*given)


def claim_gpus(arguments: argparse.Namespace) -> list[int] | None:
    """Under SLURM, hide all but this task's share of its node's GPUs. Call it before using JAX.

    JAX by itself would take the GPU at SLURM_LOCALID, which a task that was given its own GPU does
    not have.

    Returns:
        The indices of the GPUs that stay visible, or None without --slurm or without GPUs.
    """
    visible = [gpu for gpu in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if gpu]
    if not arguments.slurm or not visible:
        return None
    if "SLURM_GPUS_PER_TASK" not in os.environ:
        # Such as "4(x2),3": the number of tasks on each node.
        groups = re.findall(
            r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1")
        )
        tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        tasks_here = tasks[int(os.environ.get("SLURM_NODEID", 0)) % len(tasks)]
        share = max(1, len(visible) // tasks_here)
        first = int(os.environ.get("SLURM_LOCALID", 0)) * share % len(visible)
        visible = visible[first : first + share]
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(visible)
    return list(range(len(visible)))


def connect_processes(arguments: argparse.Namespace) -> None:
    """Join the other processes of a run, and wait until all have come. Call it before using JAX.

    A process that runs alone only claims its GPUs.

    Raises:
        InputError: The coordinator's address is missing or wrong, or the processes could not meet.
    """
    import jax

    rank = rank_of(arguments)
    address = arguments.coordinator
    gpus = claim_gpus(arguments)
    if rank.among == 1:
        if address and arguments.processes is None and not arguments.slurm:
            raise InputError("--coordinator needs --processes and --process-id.")
        return
    host, _, port = (address or "").rpartition(":")
    is_valid = host and port.isdecimal() and int(port) < 2**16
    # Under SLURM, JAX can find the address itself.
    if (address or not arguments.slurm) and not is_valid:
        raise InputError("Give --coordinator HOST:PORT: process 0's host, and a free port on it.")
    print(f"Process {rank.number} of {rank.among} is waiting for the others.", flush=True)
    # Its own handler of SIGTERM would take the place of the loop's.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            address,
            rank.among,
            rank.number,
            gpus,
            cluster_detection_method="slurm" if arguments.slurm else "deactivate",
            # JAX would listen on every interface.
            coordinator_bind_address=address if host.startswith(_LOOPBACK) else None,
        )
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The {rank.among} processes could not meet: {cause}") from None


def reuse_freed_memory() -> None:
    """Stop glibc from returning large blocks to the kernel, which each step would fault in anew.

    The three settings gain only together.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_ARENA_MAX, 1)
