"""The traffic that runs through each fault, in the topologies faults and failover."""

import contextlib
import time
from collections.abc import Iterator

from ..lab import Lab
from ..report import Kind
from ..routers import Daemon
from ..waiting import within

RATE = 250
# How long the streams run before a fault and after it.
MARGIN = 0.25
# For a configuration to gain. No switch has it.
SPARE_PORT = {"name": "spare", "port": 99, "addresses": ["203.0.113.201/30"]}


class Streams:
    """Numbered packets between hs and hv, and forgeries toward each of the two filters."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.honest = {(host, to): lab.traffic.honest(host, to) for host, to in (("hs", "hv"), ("hv", "hs"))}
        self.forged = {host: lab.traffic.crafted(host, lab.packet("hs", "hv")) for host in ("he", "hl")}

    @contextlib.contextmanager
    def through(self, phase: str, text: str, legit: Kind = "legit", forged: Kind = "spoofed",
                **by_attacker: Kind) -> Iterator[None]:
        """Sends all four for as long as the block runs."""
        self.lab.begin(phase, text)
        streams = [(f"{host} -> {to}", legit, sender, to) for (host, to), sender in self.honest.items()]
        streams += [(f"{host} forging hs -> hv", by_attacker.get(host, forged), sender, "hv")
                    for host, sender in self.forged.items()]
        awaited = []
        with contextlib.ExitStack() as running:
            for title, kind, sender, to in streams:
                flow = running.enter_context(self.lab.traffic.stream(sender, to, RATE))
                self.lab.record(title, kind, flow)
                awaited += [flow] if kind in ("legit", "control") else []
            time.sleep(MARGIN)
            yield
            time.sleep(MARGIN)
        within(3, lambda: all(flow.received == flow.sent for flow in awaited))

    def sample(self, phase: str, text: str, forged: Kind = "spoofed", **by_attacker: Kind) -> None:
        with self.through(phase, text, "legit", forged, **by_attacker):
            pass

    def protect(self, **terms: str) -> str:
        """Shows that the forgeries arrive, and invokes for hv."""
        self.sample("before", "Probing without protection ...", "control")
        return self.lab.invoke("victim", self.lab.hosts["hv"].ip(), None, **terms)


def standing(daemon: Daemon, id_: str) -> dict[str, object]:
    """What a daemon must still know of an invocation after any fault."""
    seen, marks = daemon.invocation(id_), daemon.victim_marks(id_)
    return {"phase": seen.get("phase"), "sequence": seen.get("sequence"), "expiry": seen.get("expires_at", "")[:19],
            "mark": marks.get("accepted", [])[:1], "next mark": marks.get("next_mark")}


def own_invocations(daemon: Daemon) -> list[str]:
    return sorted(i["id"] for i in daemon.get("invocations")["invocations"] if i["own"] and i["phase"] != "draining")
