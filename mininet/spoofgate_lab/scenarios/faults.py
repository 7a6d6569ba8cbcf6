"""The switch, the cables and the neighbours fail under a daemon that stays."""

from ..lab import Lab
from ..plan import UNROUTED
from ..seal import run as command
from ..waiting import until, within
from .streams import Streams

GATE_TABLE, ROUTE_TABLE = 20, 50
NEW_ROUTE = "198.51.100.192/26"


def recover(lab: Lab, id_: str) -> None:
    lab.network.converge()
    lab.await_phase(id_, "enforcing")


def drift(lab: Lab, what: str, verb: str, flow: str) -> None:
    victim, ovs = lab.daemons["victim"], lab.network.ovs
    switch, = victim.switches
    flows, found = ovs.flows(switch), victim.metric("switch_drift_total")
    ovs.ofctl(verb, switch, flow)
    mended = within(15, lambda: victim.metric("switch_drift_total") > found and ovs.flows(switch) == flows)
    lab.check(f"{what} by hand is found and mended", mended, "; ".join(sorted(flows ^ ovs.flows(switch))))
    lab.network.flush_caches()


def by_hand(lab: Lab, streams: Streams) -> None:
    with streams.through("stray flow", "Adding a flow by hand ..."):
        drift(lab, "a flow added", "add-flow", f"priority=60000,ip,nw_src={UNROUTED[4]},actions=drop")
    with streams.through("gate deleted", "Deleting the victim's gate by hand ...", hl="info"):
        drift(lab, "a flow deleted", "del-flows", f"table={GATE_TABLE},ip,nw_dst={lab.hosts['hv'].ip()}")
    streams.sample("gate mended", "Probing ...")


def refusal(lab: Lab, streams: Streams, id_: str) -> None:
    """The victim goes on enforcing, so the legitimate stream shows that the transit AS still marks."""
    transit = lab.daemons["transit"]
    switch, = transit.switches
    limit = len(lab.network.ovs.flows(switch, f"table={ROUTE_TABLE}"))
    with streams.through("table fills", "Announcing a route for which the transit switch has no room ...", he="info"):
        command("ovs-vsctl", "--", "--id=@t", "create", "flow_table", f"flow_limit={limit}", "overflow_policy=refuse",
                "--", "set", "bridge", switch, f"flow_tables:{ROUTE_TABLE}=@t")
        lab.frr("legacy").configure("address-family ipv4 unicast", f"network {NEW_ROUTE}")
        until("the switch to reject the route", lambda: transit.metric("switch_flows_rejected"), 30)
        probe = streams.forged["he"]
        until("the switch to stop enforcing", lambda: lab.traffic.send(probe, "hv", 1, patience=0.1).received, 30)
        lab.network.flush_caches()
    streams.sample("table full", "Probing while it marks and does not enforce ...", he="control")
    with streams.through("room again", "Lifting the limit ...", he="info"):
        command("ovs-vsctl", "clear", "bridge", switch, "flow_tables")
        until("the switch to take the route", lambda: not transit.metric("switch_flows_rejected"), 30)
        recover(lab, id_)
    lab.check("the rejected route is installed in the end", any(NEW_ROUTE in f for f in lab.network.ovs.flows(switch)))
    streams.sample("table mended", "Probing ...")


def flap_port(lab: Lab, name: str, neighbor: str) -> None:
    daemon, port = lab.daemons[name], lab.ases[name].neighbors[neighbor].local
    for up in (False, True) * 2:
        lab.network.set_link(port, up)
        until("the port's status", lambda: daemon.metric("switch_ports_down") == int(not up))


def flap_peer(lab: Lab, name: str, neighbor: str) -> None:
    address = lab.ases[name].neighbors[neighbor].local.ip()
    lab.frr(neighbor).configure(f"neighbor {address} shutdown")
    until("the session to end", lambda: not lab.daemons[name].metric("bgp_peer_up", neighbor=neighbor))
    lab.frr(neighbor).configure(f"no neighbor {address} shutdown")


def restart_switches(lab: Lab) -> None:
    connections = {d: d.metric("switch_connections_total") for d in lab.daemons.values()}
    lab.network.ovs.crash()
    until("the switches to return", lambda: all(d.metric("switch_connections_total") > n
                                                for d, n in connections.items()))


def run(lab: Lab) -> None:
    streams = Streams(lab)
    id_ = streams.protect()
    by_hand(lab, streams)
    with streams.through("side flaps", "Flapping a port and a peer beside the legitimate path ..."):
        for flap in (flap_peer, flap_port):
            flap(lab, "transit", "edge")
            recover(lab, id_)
    for what, flap in (("port", flap_port), ("peer", flap_peer)):
        # There is no other path. The transit AS loses the invocation with the route, and settles anew.
        with streams.through(f"{what} away", f"Flapping the victim's only {what} ...", "info", he="info"):
            flap(lab, "victim", "legacy")
            recover(lab, id_)
        streams.sample(f"{what} back", "Probing ...")
    with streams.through("OVS away", "Killing ovs-vswitchd, which returns empty ...", "info"):
        restart_switches(lab)
        recover(lab, id_)
    streams.sample("OVS back", "Probing ...")
    refusal(lab, streams, id_)
