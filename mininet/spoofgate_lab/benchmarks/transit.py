"""One daemon between a feeder and a sink."""

import contextlib
import time
from collections.abc import Iterator

from .. import LabError
from .baselines import count_flows
from .harness import Figures
from .measure import cpu_seconds, live_heaps_mb, memory_mb, pid_of, profiled, spread_ms, when
from .peer import Peer
from .testbed import Testbed


class Transit:
    def __init__(self, bed: Testbed, chain: str, up: Peer, down: Peer) -> None:
        self.bed, self.chain, self.up, self.down = bed, chain, up, down
        self.daemon, self.size = bed.daemons["gate"], up.size
        self.pid, self.switch = pid_of(self.daemon), self.daemon.switches[0]
        self.sessions: dict[str, object] = {}

    def profiled(self, part: str) -> contextlib.AbstractContextManager[None]:
        return profiled(self.bed.setup, f"{self.chain}-{self.size}-{part}")

    def confirmed(self) -> float:
        return self.bed.await_loaded(self.daemon, "up", self.size)

    def flows(self) -> int:
        return int(self.bed.status(self.daemon)["switches"][0]["flows"])

    def verify(self, *renewed: str) -> None:
        """Fails unless every route has the right marks and no session has lapsed, but those renewed on purpose."""
        passed = "unmarked" if self.bed.setup.legacy_upstream else "passed"
        self.down.demand_marks("extended" if self.chain == "source" else passed, self.size,
                               (self.daemon.folder / "spoofgate.key").read_text())
        self.up.order("check")
        self.bed.demand_no_lapse(self.sessions, *renewed)
        self.sessions = self.bed.sessions()

    def load(self) -> Figures:
        self.down.start()
        self.up.prepare()
        self.up.order("connect")
        self.bed.await_sessions()
        self.sessions, idle = self.bed.sessions(), memory_mb(self.pid, "VmHWM")
        with self.profiled("load"):
            cpu, ovs_cpu = cpu_seconds(self.pid), cpu_seconds(self.bed.vswitchd)
            start = self.up.send()
            figures = {"prefixes": self.size, "bgp_seconds": self.down.holds(self.size) - start,
                       "confirmed_seconds": self.confirmed() - start, "cpu_seconds": cpu_seconds(self.pid) - cpu,
                       "ovs_cpu_seconds": cpu_seconds(self.bed.vswitchd) - ovs_cpu}
        figures |= {"idle_rss_mb": idle, "peak_rss_mb": memory_mb(self.pid, "VmHWM"),
                    "live_heap_mb": live_heaps_mb(self.daemon)[-1], "ovs_rss_mb": memory_mb(self.bed.vswitchd, "VmRSS"),
                    "flows": self.flows(), "flows_per_prefix": self.flows() / self.size,
                    "flow_mods": self.daemon.metric("switch_flow_mods_total")}
        self.verify()
        return figures

    def change(self, index: int, edition: int) -> tuple[float, float]:
        """Gives the routes up to index an edition, one call each. Returns when this one was sent and heard."""
        self.up.prepare(index, 1, edition, end=False)
        return self.up.send(), self.down.holds(index + 1, edition)

    def changes(self, count: int) -> Figures:
        """Changes routes one at a time: once for the latency, and back, without asking for the status, for the CPU."""
        count, heard, confirmed = min(count, self.size), [], []
        for i in range(count):
            sent, at = self.change(i, 1)
            heard.append(at - sent)
            confirmed.append(self.confirmed() - sent)
        mods = self.daemon.metric("switch_flow_mods_total")
        with self.profiled("changes"):
            cpu = cpu_seconds(self.pid)
            for i in range(count):
                self.change(i, 2)
            cpu = cpu_seconds(self.pid) - cpu
        self.confirmed()
        mods = self.daemon.metric("switch_flow_mods_total") - mods
        self.verify()
        return {"heard": spread_ms(heard), "confirmed": spread_ms(confirmed), "cpu_ms": 1000 * cpu / count,
                "flow_mods": mods / count}

    def reinstall(self, socket: str = "openflow.sock") -> Figures:
        """Has the daemon load a fresh switch, from the order to connect until all is confirmed."""
        self.bed.renew_switches()
        when("the daemon to miss its switch", lambda: not self.bed.status(self.daemon)["switches"][0]["connected"])
        connections = self.daemon.metric("switch_connections_total")
        with self.profiled("install"):
            start, cpu, ovs_cpu = time.monotonic(), cpu_seconds(self.pid), cpu_seconds(self.bed.vswitchd)
            self.bed.attach(self.daemon, socket)
            figures = {"seconds": self.confirmed() - start, "cpu_seconds": cpu_seconds(self.pid) - cpu,
                       "ovs_cpu_seconds": cpu_seconds(self.bed.vswitchd) - ovs_cpu, "flows": self.flows(),
                       "peak_rss_mb": memory_mb(self.pid, "VmHWM"),
                       "ovs_peak_rss_mb": memory_mb(self.bed.vswitchd, "VmHWM")}
        if self.daemon.metric("switch_connections_total") != connections + 1:
            raise LabError(f"the connection of {self.switch} lapsed while it was loaded")
        self.verify(f"connection of {self.switch}")
        if count_flows(self.bed, self.switch) != figures["flows"]:
            raise LabError(f"the daemon has {figures['flows']} flows confirmed, but the switch holds another number")
        return figures


@contextlib.contextmanager
def transit(bed: Testbed, chain: str, prefixes: int) -> Iterator[Transit]:
    """Gives a fresh daemon on a fresh switch, and leaves its flows there."""
    bed.renew_switches()
    with Peer(bed, "up", "gate", prefixes) as up, Peer(bed, "down", "gate") as down:
        bed.start_daemons(chain)
        yield Transit(bed, chain, up, down)
        bed.stop_daemons()
