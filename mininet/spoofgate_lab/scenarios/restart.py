"""Daemons are killed in the middle of an invocation."""

import time
from datetime import datetime
from signal import SIGKILL

from ..lab import Lab
from ..routers import Daemon
from ..waiting import until, within
from .streams import MARGIN, SPARE_PORT, Streams, own_invocations, standing


def rotate_keys(lab: Lab, id_: str) -> None:
    """Afterwards, a daemon that forgot its rotation would have other marks."""
    for daemon in (lab.daemons["victim"], lab.daemons["transit"]):
        before = daemon.victim_marks(id_)["accepted"][0]
        daemon.call("POST", "/v1/key/rotate")
        until("the old mark to go", lambda: before not in daemon.victim_marks(id_)["accepted"])
    lab.network.converge()


def resumed(lab: Lab, daemon: Daemon, id_: str, before: dict[str, object], flows: set[str]) -> None:
    after, sent = standing(daemon, id_), daemon.metric("switch_flow_mods_total")
    changed, who = flows ^ lab.network.ovs.flows(daemon.switches[0]), f"{lab.phase}: {daemon.name}"
    lab.check(f"{who} resumes the invocation, with the same marks", after == before,
              "" if after == before else f"{before} became {after}")
    lab.check(f"{who} ends with the flows that it had", not changed, "; ".join(sorted(changed)))
    lab.check(f"{who} sends only the difference", sent < len(flows) / 10, f"{sent} changes to {len(flows)} flows")


def crash(lab: Lab, name: str, id_: str) -> None:
    daemon = lab.daemons[name]
    before, flows = standing(daemon, id_), lab.network.ovs.flows(daemon.switches[0])
    daemon.stop(SIGKILL)
    time.sleep(1)
    with lab.frr("legacy").frozen():
        daemon.start()
        until("the switch to connect", lambda: daemon.metric("switch_connected"))
        time.sleep(1)
        lab.check(f"{name} leaves the switch alone while a neighbour's routes are missing",
                  daemon.metric("switch_flow_mods_total") == 0 and daemon.request("GET", "/readyz")[0] == 503)
    lab.network.converge()
    resumed(lab, daemon, id_, before, flows)


def crash_together(lab: Lab, id_: str) -> None:
    """Each would wait for the other's routes before it sends its own."""
    pair = [lab.daemons["src"], lab.daemons["transit"]]
    before = [(standing(d, id_), lab.network.ovs.flows(d.switches[0])) for d in pair]
    for daemon in pair:
        daemon.stop(SIGKILL)
    for daemon in pair:
        daemon.start()
    # They would give up on each other after a minute.
    lab.check("neighbours that restart together do not wait for each other",
              within(30, lambda: all(d.state() for d in pair)))
    lab.network.converge()
    for daemon, earlier in zip(pair, before):
        resumed(lab, daemon, id_, *earlier)


def crash_and_grow(lab: Lab) -> None:
    """The new port and neighbour come first in the file, and must not take the numbers that the flows use."""
    transit = lab.daemons["transit"]
    content, flows = transit.read_config(), lab.network.ovs.flows(transit.switches[0])
    content["switches"][0]["ports"].insert(0, SPARE_PORT)
    content["neighbors"].insert(0, {"asn": 64499, "relationship": "customer", "addresses": ["203.0.113.202"]})
    transit.stop(SIGKILL)
    transit.write_config(content)
    transit.start()
    lab.network.converge()
    now = lab.network.ovs.flows(transit.switches[0])
    lab.check("a new port at the top of the file adds flows and changes none", flows < now,
              "; ".join(sorted(flows - now)))
    for entries in (content["switches"][0]["ports"], content["neighbors"]):
        del entries[0]
    transit.restart_with(content)
    lab.network.converge()


def acknowledged(lab: Lab, first: str) -> None:
    """The daemon dies the moment that it has answered."""
    victim, request = lab.daemons["victim"], {"prefix": lab.hosts["hv2"].ip()}

    def answer_and_die(method: str, path: str, body: object = None) -> dict[str, str]:
        answer = victim.call(method, path, body)
        victim.stop(SIGKILL)
        victim.start()
        lab.network.converge()
        return dict(answer or {})

    lab.forge("control", "hl", "hs", "hv2")
    id_ = answer_and_die("POST", "/v1/invocations", request)["id"]
    lab.check("an acknowledged invocation is there after a crash", id_ in own_invocations(victim))
    again = victim.call("POST", "/v1/invocations", request)["id"]
    lab.check("a retried request makes no second one", again == id_ and own_invocations(victim) == sorted([first, id_]))
    lab.await_phase(id_, "enforcing")
    lab.forge("spoofed", "hl", "hs", "hv2", note=", invoked")
    answer_and_die("DELETE", f"/v1/invocations/{id_}")
    lab.check("so is an acknowledged revocation", own_invocations(victim) == [first])
    lab.await_phase(id_, None)
    lab.forge("control", "hl", "hs", "hv2", note=", revoked")


def abandoned(lab: Lab, streams: Streams, id_: str) -> None:
    """The switches count whole seconds, hence the longer settle time and the slack around the expiry."""
    lab.revoke("victim", id_)
    id_ = lab.invoke("victim", lab.hosts["hv"].ip(), duration="8s", settle="2s")
    expiry = datetime.fromisoformat(lab.daemons["victim"].invocation(id_)["expires_at"]).timestamp()
    with streams.through("abandoned", "Killing both daemons for good, before a short invocation expires ..."):
        for name in ("victim", "transit"):
            lab.daemons[name].stop(SIGKILL)
        time.sleep(max(0, expiry - 3 - MARGIN - time.time()))
    with streams.through("expiring", "Waiting for the expiry ...", forged="info"):
        time.sleep(max(0, expiry + 3 - time.time()))
    streams.sample("expired", "Probing after it ...", "control")


def run(lab: Lab) -> None:
    # FRR 8.4 can drop a session, and its stale routes, if it wakes to dial and accept in the same instant.
    for n in lab.ases["legacy"].neighbors.values():
        lab.frr("legacy").configure(f"neighbor {n.remote.ip()} passive")
    lab.network.converge()
    streams = Streams(lab)
    id_ = streams.protect()
    with streams.through("new keys", "Rotating two keys ..."):
        rotate_keys(lab, id_)
    for name in ("victim", "transit"):
        with streams.through(f"{name} killed", f"Killing the daemon of {name}, and starting it again ..."):
            crash(lab, name, id_)
    with streams.through("both killed", "Killing the daemons of two neighbours, and starting them together ..."):
        crash_together(lab, id_)
    with streams.through("new port", "Killing the transit daemon, and giving it another port and neighbour ..."):
        crash_and_grow(lab)
    with streams.through("killed at once", "Killing the victim's daemon right after its answers ..."):
        acknowledged(lab, id_)
    abandoned(lab, streams, id_)
