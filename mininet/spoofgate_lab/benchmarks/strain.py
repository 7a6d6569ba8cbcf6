"""The daemon's memory while a peer flaps, and while routes churn and a peer or the switch takes nothing."""

import signal
import time
from collections.abc import Callable

from ..waiting import until
from .harness import TOOL, Figures
from .measure import live_heaps_mb, memory_mb
from .transit import Transit


def peaks(t: Transit, during: Callable[[], object]) -> Figures:
    """The live heap is the largest that a collection left, from the last before this span to the last in it."""
    earlier = len(live_heaps_mb(t.daemon))
    with open(f"/proc/{t.pid}/clear_refs", "w") as file:
        file.write("5")  # resets the peak
    during()
    return {"live_heap_mb": max(live_heaps_mb(t.daemon)[earlier - 1:]), "peak_rss_mb": memory_mb(t.pid, "VmHWM")}


def halves(t: Transit, half: Callable[[], object]) -> Figures:
    """Does the same twice. Memory that is bounded is no larger the second time."""
    first, second = peaks(t, half), peaks(t, half)
    return {"first_half": first, "second_half": second, "growth": max(second[key] / first[key] for key in first)}


def flaps(t: Transit, count: int) -> Figures:
    def half() -> None:
        for _ in range(count // 2):
            t.up.order("disconnect")
            t.down.holds(0)
            t.up.order("connect")
            t.up.send()
            t.down.holds(t.size)

    t.up.prepare()
    start = time.monotonic()
    figures = halves(t, half)
    t.confirmed()
    figures |= {"count": count, "seconds": time.monotonic() - start}
    t.verify(*(f"session with {t.up.router.local.ip(v)}" for v in t.bed.plan.versions))
    return figures


def churn(t: Transit, seconds: float, stall: Callable[[bool], object]) -> Figures:
    """Announces the table again and again with new marks. Once the stall ends, the last edition must arrive."""
    stall(True)
    t.up.order("churn", on=True)
    figures = halves(t, lambda: time.sleep(seconds / 2))
    stall(False)
    start, last = time.monotonic(), t.up.order("churn", on=False)
    t.down.holds(t.size, last["edition"])
    figures |= {"seconds": seconds, "tables_sent": last["editions"], "recovery_seconds": t.confirmed() - start}
    t.verify()
    return figures


def slow_peer(t: Transit, seconds: float) -> Figures:
    return churn(t, seconds, lambda on: t.down.order("stall", on=on))


def slow_switch(t: Transit, seconds: float) -> Figures:
    """Stops a relay on the OpenFlow connection. Stopping the switch itself would stop BGP, which runs through it."""
    socket = t.daemon.folder / "relay.sock"
    relay = t.bed.spawn("gate", TOOL, "relay", socket, t.daemon.folder / "openflow.sock")
    until("the relay", socket.exists)
    t.reinstall(socket.name)
    figures = churn(t, seconds, lambda on: relay.send_signal(signal.SIGSTOP if on else signal.SIGCONT))
    relay.kill()
    relay.wait()
    socket.unlink()
    return figures
