"""Reads the time and memory of processes, without asking them."""

import contextlib
import math
import os
import re
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import LabError
from ..routers import Daemon
from ..seal import run
from .harness import Figures, Setup

# How long a benchmark waits for anything, in seconds.
PATIENCE = 900


def cpu_seconds(pid: int) -> float:
    return time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid makes it


def memory_mb(pid: int, field: str) -> float:
    """field is VmRSS or, for the peak, VmHWM."""
    found = re.search(rf"^{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.M)
    if not found:
        raise LabError(f"process {pid} has ended")
    return int(found[1]) * 1024 / 1e6


def pid_of(daemon: Daemon) -> int:
    assert daemon.process
    return daemon.process.pid


def live_heaps_mb(daemon: Daemon) -> list[float]:
    """What each garbage collection so far has left, from the Go runtime's trace, which rounds down to MiB."""
    return [max(int(mib), 1) * 2**20 / 1e6 for mib in re.findall(r"\d+->\d+->(\d+) MB", daemon.log())]


def when(what: str, condition: Callable[[], object], least_pause: float = 0.02) -> float:
    """Returns a time at which the condition held. The pauses grow with the wait, and add 2% to it at most."""
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        if waited > PATIENCE:
            raise LabError(f"waited {PATIENCE} s in vain for {what}")
        time.sleep(max(least_pause, waited / 50))
    return time.monotonic()


def spread_ms(seconds: list[float]) -> Figures:
    ordered = sorted(seconds)
    return {"count": len(ordered), "median_ms": 1000 * statistics.median(ordered),
            "p95_ms": 1000 * ordered[math.ceil(0.95 * len(ordered)) - 1], "max_ms": 1000 * ordered[-1]}


def start_perf(data: Path) -> subprocess.Popen[str]:
    """Returns once perf samples every process of the lab. It gives up if a thread ends while it starts."""
    for _ in range(5):
        pids = ",".join(p.name for p in Path("/proc").glob("[0-9]*"))
        perf = subprocess.Popen(["perf", "record", "-N", "-g", "-F", "199", "--delay=-1", "--control=fd:0,1",
                                 "-o", data, "-p", pids], text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                stderr=subprocess.PIPE)
        assert perf.stdin and perf.stdout
        with contextlib.suppress(BrokenPipeError):
            print("enable", file=perf.stdin, flush=True)
        if perf.stdout.readline():
            os.setpriority(os.PRIO_PROCESS, perf.pid, 19)  # it spins once a thread that it watches has ended
            return perf
        complaint = perf.communicate()[1]
    raise LabError(f"perf record: {complaint.strip()}")


@contextlib.contextmanager
def profiled(setup: Setup, name: str) -> Iterator[None]:
    """With --profile, records what happens meanwhile."""
    if not setup.profile:
        yield
        return
    data = setup.profile / f"{name}.data"
    perf = start_perf(data)
    try:
        yield
    finally:
        perf.send_signal(signal.SIGINT)
        perf.wait()  # with its input open, or it leaves the file unfinished
    data.with_suffix(".txt").write_text(run("perf", "report", "-i", data, "--stdio", "-g", "none", "--children",
                                            "--sort", "comm,symbol", "--percent-limit", 0.3))
