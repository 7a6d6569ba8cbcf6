"""The IPv4 Identification as the carrier, on an unmodified Open vSwitch."""

import json

from ..lab import PROBE_SIZE, Lab
from ..report import Kind
from ..routers import Refused
from ..seal import run as command
from ..waiting import until, within

STAMP = b"\x0e\x53"


def forged_ethernet_source(lab: Lab, kind: Kind, mark: int) -> None:
    """Dresses a frame as the ingress program would dress one with the right mark."""
    link = lab.ases["legacy"].neighbors["victim"]
    sender = lab.traffic.crafted((link.local, link.remote), lab.packet("hs", "hv"), STAMP + 2 * mark.to_bytes(2, "big"))
    with lab.traffic.capture(lab.hosts["hv"].port) as seen:
        flow = lab.probe("the mark in a forged Ethernet source", kind, sender, "hv")
    if kind == "control":
        lab.check("a forged Ethernet source cannot write the ID", {s.label for s in seen[flow.tag]} == {0})


def on_the_wire(lab: Lab, mark: int) -> None:
    link = lab.ases["legacy"].neighbors["transit"]
    with lab.traffic.capture(link.local) as seen:
        flows = [lab.legit_of_all_kinds("hs", "hv"),
                 lab.probe("hs -> hv, without DF", "legit", lab.traffic.crafted("hs", lab.packet("hs", "hv")), "hv")]
    frames = [s for flow in flows for s in seen[flow.tag]]
    lab.check("on the legacy link, the ID holds the mark",
              len(frames) == 2 * PROBE_SIZE and {s.label for s in frames} == {mark})
    lab.check("checksums are valid, DF is set and DSCP is untouched",
              all(s.checksum_ok and s.dont_fragment and s.dscp == 0 for s in frames))
    lab.check("the Ethernet addresses are the real ones", {(s.source_mac, s.destination_mac) for s in frames}
              == {(lab.network.mac(link.remote), lab.network.mac(link.local))})


def sweep(lab: Lab, mark: int) -> None:
    sender = lab.traffic.crafted("hl", lambda n: lab.packet("hs", "hv", label=n))
    before = lab.daemons["victim"].metric("packets_dropped_total", reason="origin_deploys")
    flow = lab.probe("hl forging hs -> hv with every ID", "info", sender, "hv", 65536, 6000)
    cached = len(command("ovs-appctl", "dpctl/dump-flows").splitlines())
    lab.check("of 65,536 IDs only the accepted mark passed", flow.arrived == {mark})
    lab.counted("the filter dropped the others", "victim", "dropped", before + 65000, reason="origin_deploys")
    lab.check("the datapath cache stayed small", cached < 200, f"{cached} entries")


def has_programs(lab: Lab, interface: str) -> list[bool]:
    return ["spoofgate_in" in command("ip", "-d", "link", "show", interface),
            "spoofgate_out" in command("tc", "filter", "show", "dev", interface, "egress")]


def life_of_the_programs(lab: Lab, id_: str) -> None:
    transit, victim = lab.daemons["transit"], lab.daemons["victim"]
    port = lab.ases["victim"].neighbors["legacy"].local.interface
    command(victim.binary, "detach", port)
    lab.check("a running daemon attaches lost programs again", within(10, lambda: all(has_programs(lab, port))))

    lab.begin("daemons off", "Stopping two daemons ...")
    lab.check("the daemons shut down cleanly", [transit.stop(), victim.stop()] == [0, 0])
    lab.check("the programs outlive the daemon", all(has_programs(lab, port)))
    lab.legit_of_all_kinds("hs", "hv")
    lab.forge("spoofed", "hl", "hs", "hv")

    lab.begin("detached", "Removing the victim's programs ...")
    ports = [port, lab.hosts["hv"].gateway.interface]
    detached = json.loads(command(victim.binary, "detach", "--json", *ports))["detached"]
    lab.check("`spoofgate detach` removes them", sorted(detached) == sorted(ports) and not any(has_programs(lab, port)))
    lab.legit_of_all_kinds("hs", "hv")

    lab.begin("no eBPF", "Starting the victim's daemon without the right to load eBPF ...")
    transit.start()
    victim.start("setpriv", "--bounding-set=-bpf,-perfmon,-sys_admin")
    lab.network.converge()
    victim.call("DELETE", f"/v1/invocations/{id_}")
    until("the old invocation to end", lambda: not any(d.invocation(id_) for d in lab.daemons.values()))
    try:
        answer = lab.invoke("victim", lab.ases["victim"].prefix())
    except Refused as refusal:
        answer = str(refusal)
    lab.check("the daemon says why, and offers DSCP", "not available" in answer and "dscp" in answer, answer)
    lab.invoke("victim", lab.ases["victim"].prefix(), carrier="dscp")
    lab.legit_of_all_kinds("hs", "hv")
    lab.forge("spoofed", "hl", "hs", "hv")


def run(lab: Lab) -> None:
    lab.begin("before", "Probing without protection ...")
    lab.legit_of_all_kinds("hs", "hv")
    lab.forge("control", "hl", "hs", "hv")
    forged_ethernet_source(lab, "control", 0xBEEF)

    lab.begin("during", "Invoking with the default carrier, then trying every ID ...")
    id_ = lab.invoke("victim", lab.ases["victim"].prefix())
    lab.check("the default carrier is ipid", lab.daemons["victim"].invocation(id_)["carrier"] == "ipid")
    mark, = lab.daemons["victim"].victim_marks(id_)["accepted"]
    on_the_wire(lab, mark)
    lab.forge("spoofed", "hl", "hs", "hv")
    forged_ethernet_source(lab, "spoofed", mark)
    sweep(lab, mark)
    life_of_the_programs(lab, id_)
