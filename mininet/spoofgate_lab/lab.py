"""What a scenario works with."""

import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from .network import Network
from .packets import Packet
from .report import Check, Counted, Kind, Probe, Report
from .routers import FRR
from .traffic import Flow, Sender, Traffic
from .waiting import until, within

PROBE_SIZE = 50


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@dataclass
class Options:
    """Terms from the command line, which replace a scenario's own choice."""
    chain: str | None = None
    carrier: str | None = None


class Lab:
    def __init__(self, network: Network, report: Report, options: Options) -> None:
        self.network, self.report, self.options = network, report, options
        self.ases, self.hosts, self.daemons = network.plan.ases, network.plan.hosts, network.daemons
        self.traffic = Traffic(network)
        self.phase = ""

    def begin(self, phase: str, text: str) -> None:
        self.phase = phase
        say(text)

    def frr(self, name: str) -> FRR:
        router = self.network.routers[name]
        assert isinstance(router, FRR)
        return router

    def record(self, title: str, kind: Kind, count: Counted) -> None:
        self.report.probes.append(Probe(self.phase, title, kind, count))

    def check(self, name: str, ok: object, detail: object = "") -> None:
        self.report.checks.append(Check(name, bool(ok), str(detail)))

    def probe(self, title: str, kind: Kind, sender: Sender, to: str, count: int = PROBE_SIZE,
              rate: int = 1000) -> Flow:
        flow = self.traffic.send(sender, to, count, rate, 3 if kind in ("legit", "control") else 0.15)
        self.record(title, kind, flow)
        return flow

    def legit(self, host: str, to: str, version: int = 4, note: str = "", kind: Kind = "legit") -> Flow:
        return self.probe(f"{host} -> {to}, UDP{note}", kind, self.traffic.honest(host, to, version), to)

    def legit_of_all_kinds(self, host: str, to: str, version: int = 4, note: str = "") -> Flow:
        """Sends ICMP, UDP and TCP, and returns the UDP flow."""
        self.probe(f"{host} -> {to}, ICMP{note}", "legit", self.traffic.honest(host, to, version, icmp=True), to)
        flow = self.legit(host, to, version, note)
        with self.traffic.transfer(host, to, version, blocks=200) as transfer:
            self.record(f"{host} -> {to}, TCP (kB){note}", "legit", transfer)
        return flow

    def packet(self, source: str, to: str, version: int = 4, **fields: Any) -> Packet:
        """source is a host's name, or an address."""
        address = self.hosts[source].ip(version) if source in self.hosts else source
        return Packet(address, self.hosts[to].ip(version), **fields)

    def forge(self, kind: Kind, attacker: str, source: str, to: str, version: int = 4, note: str = "",
              **fields: Any) -> Flow:
        sender = self.traffic.crafted(attacker, self.packet(source, to, version, **fields))
        return self.probe(f"{attacker} forging {source} -> {to}{note}", kind, sender, to)

    def counted(self, name: str, as_name: str, metric: str, least: int, **labels: str) -> None:
        """Checks a counter, which the switch brings up to date about twice a second."""
        def read() -> int:
            return self.daemons[as_name].metric(f"packets_{metric}_total", **labels)

        self.check(name, within(5, lambda: read() >= least), f"{read()} packets")

    def await_phase(self, id_: str, phase: str | None, where: list[str] | None = None) -> None:
        """Waits until the daemons have an invocation in this phase and confirmed or, with None, not at all."""
        def reached(name: str) -> Callable[[], bool]:
            def test() -> bool:
                seen = self.daemons[name].invocation(id_)
                return seen.get("phase") == phase and seen.get("state", "confirmed") == "confirmed"
            return test

        for name in where or [name for name, d in self.daemons.items() if d.in_charge()]:
            until(f"invocation {id_} to be {phase or 'gone'} in {name}", reached(name), 30)
        self.network.flush_caches()

    def invoke(self, victim: str, prefix: object, where: list[str] | None = None, **terms: object) -> str:
        """Invokes, and returns the ID once every daemon (or those in where) has settled."""
        id_: str = self.daemons[victim].call("POST", "/v1/invocations", terms | {"prefix": str(prefix)})["id"]
        self.await_phase(id_, "monitoring" if terms.get("mode") == "monitor" else "enforcing", where)
        return id_

    def revoke(self, victim: str, id_: str) -> None:
        self.daemons[victim].call("DELETE", f"/v1/invocations/{id_}")
        self.await_phase(id_, None)

    def await_validation(self, *daemons: str, but: Collection[str] = ()) -> None:
        """Waits until the routes have converged, and the daemons' SAV tables have caught up and are in force.

        The ports in but may stay unchecked.
        """
        def settled(name: str) -> Callable[[], bool]:
            def test() -> bool:
                table = self.daemons[name].get("sav")
                return (not any(p.get("unchecked") for p in table["ports"] if p["name"] not in but)
                        and not any(e.get("closing") for e in table["entries"]))
            return test

        self.network.converge()
        for name in daemons:
            until(f"the SAV table of {name}", settled(name), 30)
        self.network.flush_caches()

    def valid_ports(self, daemon: str, prefix: object) -> list[str]:
        entries = self.daemons[daemon].get(f"sav?prefix={prefix}")["entries"]
        return next((e["valid"] for e in entries if e["source"] == str(prefix)), [])
