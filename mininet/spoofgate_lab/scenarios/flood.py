"""Fig. 25 of the paper, shortened. There the transfer stalled for 323 s."""

import contextlib
import random
import re
import signal
import time
from dataclasses import dataclass

import yaml

from .. import configs
from ..lab import Lab
from ..packets import Packet
from ..report import Kind
from ..seal import run as command
from ..traffic import Flow
from ..waiting import until, within

# The paper's attackers sent 33 packets a second each.
RATE = 100
VERDICT_TABLE = 38


@dataclass
class Total:
    flows: list[Flow]

    @property
    def sent(self) -> int:
        return sum(f.sent for f in self.flows)

    @property
    def received(self) -> int:
        return sum(f.received for f in self.flows)


def attack(lab: Lab, kind: Kind, seconds: float, rate: int) -> int:
    """Returns how many packets were sent."""
    sources, victim, rng = lab.ases["as1"].prefix(), lab.hosts["h3"].ip(), random.Random(25)

    def forged(_: int) -> Packet:
        return Packet(str(sources[rng.randrange(sources.num_addresses)]), victim, icmp=True)

    senders = {name: [lab.traffic.crafted(h.name, forged) for h in lab.ases[name].hosts] for name in ("as2", "as4")}
    sent: list[Flow] = []
    with contextlib.ExitStack() as streams:
        for name, group in senders.items():
            flows = [streams.enter_context(lab.traffic.stream(sender, "h3", rate)) for sender in group]
            lab.record(f"{len(flows)} attackers in {name.upper()} forging {sources}", kind, Total(flows))
            sent += flows
        time.sleep(seconds)
    time.sleep(0.3)
    return Total(sent).sent


def drops(lab: Lab) -> tuple[int, int]:
    """What the metrics say that BASE dropped, and how much of that the switches themselves counted."""
    lab.network.flush_caches()
    lab.network.flush_caches()  # a round that began after the last packet
    flows = "".join(command("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", switch, f"table={VERDICT_TABLE}")
                    for daemon in lab.daemons.values() for switch in daemon.switches)
    return (sum(d.metric("packets_dropped_total", app="base") for d in lab.daemons.values()),
            sum(map(int, re.findall(r"n_packets=(\d+).* actions=drop", flows))))


def counted_attack(lab: Lab, seconds: float, early: bool, away: bool = False) -> None:
    """With away, the daemons are killed before the attack, and started again after it."""
    before = drops(lab)
    for daemon in lab.daemons.values() if away else []:
        daemon.stop(signal.SIGKILL)
    sent = attack(lab, "spoofed", seconds, RATE)
    for daemon in lab.daemons.values() if away else []:
        daemon.start()
    await_early_drop(lab, early)
    within(5, lambda: drops(lab)[0] - before[0] >= sent)
    total, by_switches = (now - then for now, then in zip(drops(lab), before))
    # While the flows change, XDP leaves packets to the switch.
    lab.check(f"{lab.phase}: the metrics count every forgery, dropped {'in XDP' if early else 'by the switches'}",
              total == sent and (by_switches < sent / 10 if early else by_switches == sent),
              f"{total} of {sent}, {by_switches} of them in the switches")


def await_early_drop(lab: Lab, on: bool) -> None:
    for name, daemon in lab.daemons.items():
        until(f"the early drop of {name} to be {'on' if on else 'off'}",
              lambda: all((s["early_drop"] == "on") == on for s in daemon.get("status")["switches"]), 30)


def reload(lab: Lab, **base: bool) -> None:
    for daemon in lab.daemons.values():
        daemon.write_config(configs.merged(yaml.safe_load(daemon.config.read_text()), {"base": base}))
        daemon.call("POST", "/v1/reload")
    await_early_drop(lab, base["early_drop"])


def run(lab: Lab) -> None:
    lab.begin("before", "Attacking without protection ...")
    attack(lab, "control", 1, RATE // 4)

    lab.begin("during", "Invoking, then flooding beside a TCP transfer ...")
    with lab.traffic.transfer("h1", "h3") as transfer:
        lab.invoke("as3", lab.ases["as3"].prefix(), chain=lab.options.chain or "source",
                   carrier=lab.options.carrier or "dscp")
        flow_mods = sum(d.metric("switch_flow_mods_total") for d in lab.daemons.values())
        counted_attack(lab, 5, early=True)
        lab.check("the flood caused no flow to be installed",
                  sum(d.metric("switch_flow_mods_total") for d in lab.daemons.values()) == flow_mods)
        lab.begin("switches alone", "Turning the early drop off ...")
        reload(lab, early_drop=False)
        counted_attack(lab, 1, early=False)
        lab.begin("on again", "Turning it on again, without the stamp unless the carrier needs it ...")
        reload(lab, early_drop=True, ipid=lab.options.carrier == "ipid")
        counted_attack(lab, 1, early=True)
        lab.begin("no daemons", "Killing the daemons ...")
        counted_attack(lab, 1, early=True, away=True)
    lab.record("h1 -> h3, TCP (kB)", "legit", transfer)
    lab.check("the transfer never stalled for a second", transfer.longest_stall < 1 and not transfer.errors,
              f"its longest pause was {transfer.longest_stall:.3f} s")
