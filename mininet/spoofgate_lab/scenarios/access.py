"""Tokens, the protection of BGP sessions, and a storm of ARP and neighbour discovery."""

import json
import secrets
import socket
import struct
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from .. import LabError, packets
from ..lab import Lab
from ..report import Kind
from ..seal import run as command
from ..seal import socket_in
from ..traffic import Sender
from ..waiting import until, within

# Frames a second. The meter of a port passes 500.
STORM_RATE = 3000


def configure(lab: Lab, **session: object) -> None:
    """Reloads the shop's daemon with a scoped and a read-only token, and these keys for its neighbour."""
    shop = lab.daemons["shop"]
    content = shop.read_config()
    content["neighbors"][0].update(session)
    content["log"] = {"level": "debug"}
    content["api"] = {"audit_log": "audit.log", "tokens": [
        {"name": "web", "file": "web.token", "role": "invoke", "prefixes": [lab.hosts["web"].ip()]},
        {"name": "viewer", "file": "viewer.token", "role": "read"}]}
    shop.write_config(content)
    shop.cli("reload")


def sessions(lab: Lab) -> list[dict[str, Any]]:
    neighbors: list[dict[str, Any]] = lab.daemons["shop"].get("status")["neighbors"]
    return neighbors


def established(lab: Lab) -> int:
    return sum(n["state"] == "established" for n in sessions(lab))


def set_on_isp(lab: Lab, *lines: str) -> None:
    """Changes FRR's sessions with the shop, which {} stands for, and has it connect anew."""
    local = lab.ases["shop"].neighbors["isp"].local
    lab.frr("isp").configure(*(line.format(f"neighbor {local.ip(v)}") for v in (4, 6)
                               for line in ("{} shutdown", *lines, "no {} shutdown")))


def kernel_count(lab: Lab, name: str) -> int:
    """Reads a counter of the TCP stack under the shop's daemon."""
    names, values = Path(f"/proc/{lab.network.pid('shop')}/net/netstat").read_text().splitlines()[:2]
    return int(dict(zip(names.split(), values.split()))[name])


def refused(lab: Lab, title: str, counter: str) -> None:
    """Waits until the kernel has dropped several attempts for this reason."""
    before = kernel_count(lab, counter)
    dropped = within(20, lambda: kernel_count(lab, counter) >= before + 3)
    lab.check(title, dropped and not established(lab), f"{counter} rose by {kernel_count(lab, counter) - before}")


def protect_sessions(lab: Lab, password: str) -> None:
    configure(lab, password_file="bgp.password", ttl_security=True, max_prefixes=3)
    set_on_isp(lab, "{} ttl-security hops 1")
    refused(lab, "FRR without the password is refused", "TCPMD5NotFound")
    set_on_isp(lab, "no {} ttl-security hops 1", "{} password " + password)
    refused(lab, "FRR with the password and a TTL below 255 is refused", "TCPMinTTLDrop")
    set_on_isp(lab, "{} ttl-security hops 1")
    lab.network.converge()
    lab.check("with both, the IPv4 and the IPv6 session come up", established(lab) == 2)


def storm(lab: Lab) -> Sender:
    """Asks for the router's address by ARP and by neighbour solicitation, in turn."""
    host = lab.hosts["noisy"]
    raw = socket_in(lab.network.pid(host.name), socket.AF_PACKET, socket.SOCK_RAW, 0)
    raw.bind((host.port.interface, 0))
    mac = lab.network.mac(host.port)
    own, router = ({v: ip_address(port.ip(v)).packed for v in (4, 6)} for port in (host.port, host.gateway))
    arp = struct.pack("!HHHBBH6s4s6x4s", 0x0806, 1, packets.ETH_IPV4, 6, 4, 1, mac, own[4], router[4])
    body = struct.pack("!4x16sBB6s", router[6], 1, 1, mac)
    checksum = packets.checksum(own[6] + router[6] + struct.pack("!HHB3x", packets.ICMPV6, 4 + len(body), 135) + body)
    solicitation = struct.pack("!HIHBB16s16sBxH", packets.ETH_IPV6, 6 << 28, 4 + len(body), packets.ICMPV6, 255,
                               own[6], router[6], 135, checksum) + body
    ethernet = lab.network.mac(host.gateway) + mac
    return lambda _, n: raw.send(ethernet + (arp, solicitation)[n % 2])


def ask(lab: Lab, token: str, *arguments: object) -> str:
    """Returns what a command prints, or its error."""
    shop = lab.daemons["shop"]
    try:
        return shop.cli(*arguments, "--token-file", shop.folder / f"{token}.token")
    except LabError as error:
        return str(error)


def probe(lab: Lab, forged: Kind) -> None:
    lab.legit("h1", "web")
    lab.forge(forged, "h2", "h1", "web")
    lab.forge("control", "h2", "h1", "mail", note=", which is not invoked")


def invoke_in_a_storm(lab: Lab) -> None:
    shop, web, mail = lab.daemons["shop"], lab.hosts["web"].ip(), lab.hosts["mail"].ip()
    with lab.traffic.stream(storm(lab), "web", STORM_RATE) as frames:
        lab.counted("the storm is counted", "shop", "rate_limited", 1000, meter="arp_nd")
        lab.check("web's token is refused for mail", "not within the prefixes" in ask(lab, "web", "invoke", mail))
        lab.check("the read-only token is refused", "may not do this" in ask(lab, "viewer", "invoke", web))
        lab.await_phase(json.loads(ask(lab, "web", "invoke", web, "--json"))["id"], "enforcing")
        probe(lab, "spoofed")
    punted = [shop.metric("packet_ins_total", kind=kind) for kind in ("arp", "nd")]
    lab.check("the daemon got only a part of the storm", min(punted) > 100 and sum(punted) < frames.sent,
              f"{sum(punted)} of {frames.sent} frames")
    entries = [json.loads(line) for line in (shop.folder / "audit.log").read_text().splitlines()]
    audited = [(e["who"], e.get("prefix"), e["result"]) for e in entries if e["action"] == "invoke"]
    lab.check("the audit log says who asked for what", audited == [
        ("web", f"{mail}/32", "refused"), ("viewer", None, "refused"), ("web", f"{web}/32", "done")])


def exceed_the_limit(lab: Lab) -> None:
    more = lab.ases["isp"].prefix().subnets(2)
    lab.frr("isp").configure("address-family ipv4 unicast", *(f"network {p}" for p in more))
    until("the IPv4 session to end", lambda: established(lab) == 1, 20)
    errors = [n.get("last_error", "") for n in sessions(lab) if n["state"] != "established"]
    lab.check("a session that brings more than max_prefixes is ended", "prefix" in errors[0], errors[0])


def look_for_secrets(lab: Lab) -> None:
    shop = lab.daemons["shop"]
    paths = ["/metrics", *json.loads(shop.request("GET", "/openapi.json")[1])["paths"]]
    shown = "".join([*(shop.request("GET", path)[1] for path in paths), command(shop.binary, "check", shop.config),
                     shop.log(), (shop.folder / "audit.log").read_text()])
    files = ["spoofgate.key", "spoofgate.token", "web.token", "viewer.token", "bgp.password"]
    leaked = [name for name in files if (shop.folder / name).read_text().strip() in shown]
    lab.check("no key, token or password is in the logs, the metrics, REST or `check`", not leaked, " ".join(leaked))


def run(lab: Lab) -> None:
    shop, password = lab.daemons["shop"], secrets.token_hex(8)
    for name in ("web", "viewer"):
        command(shop.binary, "keygen", "--token", shop.folder / f"{name}.token")
    (shop.folder / "bgp.password").touch(0o600)
    (shop.folder / "bgp.password").write_text(password)

    lab.begin("before", "Turning on TCP-MD5 and TTL security, first at one end only ...")
    protect_sessions(lab, password)
    probe(lab, "control")
    lab.begin("during", "A host invokes for itself, while another floods ARP and neighbour discovery ...")
    invoke_in_a_storm(lab)
    lab.begin("after", "The provider announces too many prefixes ...")
    exceed_the_limit(lab)
    look_for_secrets(lab)
