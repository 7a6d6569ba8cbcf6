"""Three replicas run the victim's AS. The leader is killed, the next is partitioned, and then etcd goes."""

import time
from signal import SIGKILL

from ..lab import Lab
from ..routers import Daemon
from ..waiting import until, within
from .streams import Streams, own_invocations, standing

LEASE, TAKEOVER = 2, 5


def replicas(lab: Lab) -> list[Daemon]:
    return [lab.daemons[name] for name in lab.ases["victim"].uplinks]


def refuses_changes(lab: Lab, daemon: Daemon) -> bool:
    return daemon.request("POST", "/v1/invocations", {"prefix": str(lab.ases["victim"].prefix())})[0] == 503


def standing_by(lab: Lab, daemon: Daemon) -> bool:
    return (daemon.get("status")["role"] == "standby" and daemon.request("GET", "/readyz")[0] == 503
            and daemon.metric("cluster_leader") == 0 and refuses_changes(lab, daemon))


def succeed(lab: Lab, old: Daemon, host: str) -> tuple[Daemon, str]:
    """Invokes for a host as a client would, at whichever replica takes it. Returns that one, and the ID."""
    start, address = time.monotonic(), lab.hosts[host].ip()
    others = [d for d in replicas(lab) if d is not old]
    until("a replica to take an invocation",
          lambda: any(d.request("POST", "/v1/invocations", {"prefix": address})[0] < 300 for d in others), 30)
    new, = (d for d in others if d.in_charge())
    id_, = (i["id"] for i in new.get("invocations")["invocations"] if i["prefix"] == f"{address}/32")
    everywhere = [new, lab.daemons["transit"], lab.daemons["src"]]
    until("the invocation to spread", lambda: all(d.invocation(id_).get("state") == "confirmed" for d in everywhere))
    took = time.monotonic() - start
    lab.check(f"{lab.phase}: a new invocation is in every AS's switch within {TAKEOVER} s", took < TAKEOVER,
              f"{took:.1f} s, by {new.name}")
    return new, id_


def filters(lab: Lab, leader: Daemon, id_: str, host: str) -> None:
    lab.await_phase(id_, "enforcing", [leader.name, "transit", "src"])
    lab.legit("hs", host)
    lab.forge("spoofed", "hl", "hs", host)


def kill(lab: Lab, old: Daemon, id_: str) -> Daemon:
    before = standing(old, id_)
    with lab.frr("slow").frozen():
        old.stop(SIGKILL)
        new, second = succeed(lab, old, "hv2")
        lab.await_phase(second, "enforcing", ["transit", "src"])
        lab.legit("hs", "hv2", note=", while routes are missing")
        lab.check("the successor did not wait for a slow neighbour", not new.get("status")["ready"])
    filters(lab, new, second, "hv2")
    lab.network.converge()
    lab.check("the successor has the earlier invocation, with the same marks", standing(new, id_) == before)
    old.start()
    until("the old leader to learn of the new", lambda: old.get("status").get("leader") == new.name)
    lab.check("the killed leader returns as a standby", standing_by(lab, old))
    lab.network.converge()
    return new


def partition(lab: Lab, old: Daemon) -> Daemon:
    before = own_invocations(old)
    lab.network.set_etcd_link(old.name, False)
    new, id_ = succeed(lab, old, "hv3")
    filters(lab, new, id_, "hv3")
    lab.check("the switch makes the partitioned leader step down", within(15, lambda: not old.in_charge()))
    lab.check("it takes no change", refuses_changes(lab, old))
    lab.check("the switch has the successor as its only master",
              within(15, lambda: lab.network.ovs.masters() == [f"unix:{new.folder}/openflow.sock"]))
    lab.network.set_etcd_link(old.name, True)
    until("the old leader to learn of the new", lambda: old.get("status").get("leader") == new.name)
    lab.check("back in touch, it stays a standby", standing_by(lab, old))
    lab.check("the successor has every invocation and no other",
              own_invocations(new) == sorted([*before, id_]))
    lab.network.converge()
    return new


def without_etcd(lab: Lab, leader: Daemon) -> None:
    def etcd_up() -> set[int]:
        return {d.metric("cluster_etcd_up") for d in replicas(lab)}

    def leaders() -> list[Daemon]:
        return [d for d in replicas(lab) if d.metric("cluster_leader")]

    lab.network.etcd.kill()
    lab.check("every replica reports the loss of etcd", within(15, lambda: etcd_up() == {0}))
    time.sleep(LEASE + 1)
    lab.check("the leader goes on, and refuses what it cannot store",
              leaders() == [leader] and refuses_changes(lab, leader))
    lab.network.etcd.start()
    until("etcd to be found again", lambda: etcd_up() == {1})
    lab.check("it still leads when etcd is back", leaders() == [leader])


def run(lab: Lab) -> None:
    streams, (leader, *others) = Streams(lab), replicas(lab)
    id_ = streams.protect()
    for host in ("hv2", "hv3"):
        lab.forge("control", "hl", "hs", host)
    lab.check("one replica leads, and the others stand by",
              leader.metric("cluster_leader") == 1 and all(standing_by(lab, d) for d in others))
    with streams.through("leader killed", "Killing the leader ..."):
        leader = kill(lab, leader, id_)
    with streams.through("partitioned", "Cutting the next leader off from etcd, but not from the switch ..."):
        leader = partition(lab, leader)
    with streams.through("no etcd", "Killing etcd, and starting it again ..."):
        without_etcd(lab, leader)
    with streams.through("revoking", "Revoking the first leader's invocation at the third ...", forged="info"):
        lab.revoke(leader.name, id_)
    streams.sample("revoked", "Probing ...", "control")
