"""The victim notices floods and invokes by itself (section 6.4 of the paper)."""

import random
import time
from datetime import datetime
from typing import Any

from ..lab import Lab
from ..traffic import Sender
from ..waiting import until, within
from .streams import own_invocations

# Four times the rate in topologies/detect.yaml, and its quiet time.
FLOOD, QUIET = 1000, 4


def watched(lab: Lab) -> dict[str, Any]:
    return dict(lab.daemons["victim"].get("status")["detect"]["prefixes"][0])


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def await_samples(lab: Lab) -> None:
    """Samples count only once the switch has named its ports."""
    with lab.traffic.stream(lab.traffic.honest("hs", "hv"), "hv", 200):
        until("samples", lambda: watched(lab)["rate"])


def random_sources(lab: Lab) -> Sender:
    """Each of these has a route, so that no single packet gives the flood away."""
    sources, rng = lab.ases["src"].prefix(), random.Random(64)
    return lab.traffic.crafted("hl", lambda _: lab.packet(str(sources[rng.randrange(sources.num_addresses)]), "hv"))


def await_invocation(lab: Lab, other_than: str = "") -> dict[str, Any]:
    until("the victim to invoke", lambda: watched(lab).get("attack", {}).get("invocation", other_than) != other_than)
    return dict(watched(lab)["attack"])


def heavy_traffic(lab: Lab) -> None:
    lab.begin("calm", "Sending heavy legitimate traffic, unmarked, from an AS that deploys ...")
    with lab.traffic.transfer("hs", "hv", rate=1000) as transfer:
        with lab.traffic.stream(lab.traffic.honest("hs", "hv"), "hv", FLOOD // 2) as stream:
            seen = within(10, lambda: watched(lab)["rate"] >= FLOOD / 2)
            time.sleep(1.5)
    lab.record("hs -> hv, TCP (kB)", "legit", transfer)
    lab.record("hs -> hv, UDP", "legit", stream)
    lab.check("the detector saw twice its rate, and raised no alarm",
              seen and not lab.daemons["victim"].metric("detect_attacks_total"))
    lab.forge("control", "hl", "hs", "hv")


def visible_flood(lab: Lab) -> None:
    victim, sender = lab.daemons["victim"], random_sources(lab)
    lab.begin("flood", "Flooding with random sources ...")
    until("the transfer to leave the detector's window", lambda: watched(lab)["rate"] < FLOOD / 4)
    began = time.time()
    with lab.traffic.stream(sender, "hv", FLOOD) as flood:
        attack = await_invocation(lab)
        id_ = attack["invocation"]
        first = victim.invocation(id_)
        delay = seconds(first["since"]) - began
        lab.check("the victim invoked within 2 s", delay < 2, f"{delay:.2f} s: {attack['text']}")
        lab.await_phase(id_, "enforcing")
        with lab.traffic.stream(lab.traffic.honest("hs", "hv"), "hv", 100) as honest, \
                lab.traffic.stream(lab.traffic.crafted("hl", lab.packet("hs", "hv")), "hv", 100) as forged:
            until("the early drop to hide the flood from sampling", lambda: watched(lab)["rate"] < FLOOD / 4, 20)
            blind = time.time()
            until("a quiet time to pass", lambda: time.time() > max(blind + QUIET, seconds(first["expires_at"])) + 1)
        lab.check("the counters of early drops kept one invocation up, and renewed",
                  own_invocations(victim) == [id_] and victim.metric("detect_changes_total", action="invoke") == 1)
    lab.record("the flood, from its start", "info", flood)
    lab.record("hs -> hv, UDP", "legit", honest)
    lab.record("hl forging hs -> hv", "spoofed", forged)

    lab.begin("after", "Waiting for the victim to revoke ...")
    lab.await_phase(id_, None)
    lab.check("the victim revoked it", victim.metric("detect_changes_total", action="revoke", result="done") == 1)
    lab.legit("hs", "hv")
    lab.forge("control", "hl", "hs", "hv")


def hidden_flood(lab: Lab) -> None:
    def hold(attack: dict[str, Any]) -> int:
        return round(seconds(attack["ends_at"]) - seconds(victim.invocation(attack["invocation"])["settled_at"]))

    victim = lab.daemons["victim"]
    lab.begin("upstream", "Flooding from an AS that deploys, with the victim's own sources ...")
    with lab.traffic.stream(lab.traffic.crafted("hx", lab.packet("192.0.2.60", "hv")), "hv", FLOOD):
        first = await_invocation(lab)
        held = hold(first)
        lab.check("the packets failed validation", first["signal"] == "failing", first["text"])
        lab.await_phase(first["invocation"], "enforcing")
        lab.legit("hs", "hv")
        lab.forge("spoofed", "hx", "hl", "hv")
        again = hold(await_invocation(lab, first["invocation"]))
    lab.check("the flood returned after a revocation, and the hold grew", again > held + 1, f"{held} s, then {again} s")


def run(lab: Lab) -> None:
    await_samples(lab)
    heavy_traffic(lab)
    visible_flood(lab)
    hidden_flood(lab)
