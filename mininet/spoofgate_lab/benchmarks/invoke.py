"""The time from the REST call until three ASes have confirmed an invocation."""

import itertools
import time

from .. import LabError
from ..lab import say
from .harness import Figures, Result, Setup, Target
from .measure import memory_mb, pid_of, profiled, spread_ms, when
from .peer import Peer
from .testbed import Testbed

TARGETS = {"full_vs_small_table": Target(2), "median_ms": Target(100)}
# Each AS, and the neighbour from which it hears the table.
LINE = {"victim": "up", "middle": "victim", "far": "middle"}
# How long each invocation is left alone during the load, in seconds, and how many there may be.
BULK_PAUSE, BULK_MOST = 0.5, 100
# Long, since an invocation that has settled counts as confirmed only once it enforces, which may wait for the load.
BULK_SETTLE = "10s"


class Line:
    def __init__(self, bed: Testbed) -> None:
        self.bed, self.victim = bed, bed.daemons["victim"]
        self.addresses = itertools.cycle(self.victim.as_.prefix())

    def everywhere(self, what: str, id_: str, *phases: str | None) -> float:
        """Waits until each AS has confirmed one of the phases. It asks the farthest first, and so the others once."""
        for name in reversed(LINE):
            def reached() -> bool:
                seen = self.bed.daemons[name].invocation(id_)
                return seen.get("phase") in phases and seen.get("state", "confirmed") == "confirmed"

            at = when(f"invocation {id_} to be {what} in {name}", reached, 0.001)
        return at

    def invoke(self, chain: str, settle: str) -> tuple[str, float]:
        terms = {"prefix": str(next(self.addresses)), "chain": chain, "settle": settle}
        start = time.monotonic()
        id_ = self.victim.call("POST", "/v1/invocations", terms)["id"]
        return id_, self.everywhere("confirmed", id_, "settling", "enforcing") - start

    def idle(self, chain: str, count: int) -> Figures:
        """Each invocation finds no other in force."""
        seconds = []
        for _ in range(count):
            id_, took = self.invoke(chain, "100ms")
            seconds.append(took)
            self.victim.call("DELETE", f"/v1/invocations/{id_}")
            self.everywhere("gone", id_, None)
        return spread_ms(seconds)

    def await_loaded(self, routes: int) -> float:
        return max(self.bed.await_loaded(self.bed.daemons[name], neighbor, routes + self.own(name))
                   for name, neighbor in LINE.items())

    def own(self, name: str) -> int:
        """How many of the lab's own prefixes an AS hears beside the table."""
        return list(LINE).index(name) * len(self.bed.plan.versions)

    def progress(self) -> tuple[int, int]:
        """The routes and the flows of the farthest AS."""
        status = self.bed.status(self.bed.daemons["far"])
        return status["routes"], status["switches"][0]["flows"]

    def during_load(self, up: Peer, chains: list[str], pause: float) -> Figures:
        """Sends what is prepared, and invokes until it is loaded. Every invocation that starts before then counts."""
        seconds: dict[str, list[float]] = {chain: [] for chain in chains}
        start, progress = up.send(), []
        for chain in itertools.islice(itertools.cycle(chains), BULK_MOST):
            time.sleep(pause)
            if self.bed.loaded(self.bed.daemons["far"], "middle", up.size + self.own("far")):
                break
            id_, took = self.invoke(chain, BULK_SETTLE if pause else "100ms")
            progress.append(self.progress())
            seconds[chain].append(took)
            self.victim.call("DELETE", f"/v1/invocations/{id_}")
        load_seconds = self.await_loaded(up.size) - start
        for daemon in self.bed.daemons.values():
            when("the last invocations to drain", lambda: not daemon.get("invocations")["invocations"])
        self.await_loaded(up.size)
        all_routes, all_flows = self.progress()
        overtook = sum(routes < all_routes or flows < all_flows for routes, flows in progress)
        return {"load_seconds": load_seconds, "invocations": len(progress), "overtook": overtook,
                "percent_of_routes_at_confirmation": [100 * routes // all_routes for routes, _ in progress],
                "percent_of_flows_at_confirmation": [100 * flows // all_flows for _, flows in progress],
                **{chain: spread_ms(times) for chain, times in seconds.items() if times}}


def compare(figures: Figures, chains: list[str]) -> dict[str, float]:
    def against_small(part: str, among: list[str]) -> float:
        return float(max(figures[part][c]["median_ms"] / figures["small"][c]["median_ms"] for c in among))

    ratios, bulk = {"full_vs_small_table": against_small("full", chains)}, figures["bulk"]
    if during := [c for c in chains if c in bulk]:  # a tiny table can be loaded before the first
        ratios["bulk_vs_small_table"] = against_small("bulk", during)
        ratios["bulk_slowest_vs_load"] = max(bulk[c]["max_ms"] for c in during) / 1000 / bulk["load_seconds"]
    return ratios


def run(setup: Setup) -> Result:
    count, small, pause = (3, 100, 0) if setup.quick else (30, 1000, BULK_PAUSE)
    bed = Testbed(setup, "bench-invoke")
    line = Line(bed)
    with Peer(bed, "up", "victim", setup.prefixes or (5000 if setup.quick else 0)) as up:
        if up.size <= small:
            raise LabError(f"the table has {up.size} prefixes, and needs more than the small one's {small}")
        bed.start_daemons(setup.chains[0])
        up.prepare(0, small)
        up.order("connect")
        up.send()
        bed.await_sessions()
        line.await_loaded(small)
        sessions = bed.sessions()
        say(f"Invoking with {small} prefixes ...")
        figures: Figures = {"table": up.table}
        figures["small"] = {"prefixes": small} | {chain: line.idle(chain, count) for chain in setup.chains}
        say(f"Invoking while all three load {up.size} ...")
        up.prepare(small, end=False)
        with profiled(setup, "bulk"):
            figures["bulk"] = line.during_load(up, setup.chains, pause)
        say("Invoking with the full table ...")
        with profiled(setup, "full"):
            figures["full"] = {"prefixes": up.size} | {chain: line.idle(chain, count) for chain in setup.chains}
        up.order("check")
        bed.demand_no_lapse(sessions)
    figures["peak_rss_mb"] = {name: memory_mb(pid_of(d), "VmHWM") for name, d in bed.daemons.items()}
    figures["peak_rss_mb"]["ovs"] = memory_mb(bed.vswitchd, "VmHWM")
    figures["median_ms"] = max(figures["full"][chain]["median_ms"] for chain in setup.chains)
    return Result(compare(figures, setup.chains), TARGETS, figures)
