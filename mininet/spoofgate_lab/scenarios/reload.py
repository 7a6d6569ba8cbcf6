"""The configuration changes in the middle of an invocation."""

from signal import SIGHUP

from ..configs import merged
from ..lab import Lab
from ..plan import UNROUTED
from ..routers import Daemon
from ..waiting import until, within
from .streams import SPARE_PORT, Streams

NEW_PREFIX, STATIC_PREFIX = "198.51.100.192/26", "198.51.100.128/26"


def hang_up(daemon: Daemon) -> None:
    assert daemon.process
    daemon.process.send_signal(SIGHUP)


def reload(lab: Lab, daemon: Daemon, content: dict[str, object]) -> None:
    daemon.write_config(content)
    daemon.call("POST", "/v1/reload")
    lab.network.converge()
    lab.network.flush_caches()


def exception(lab: Lab) -> None:
    victim, ovs = lab.daemons["victim"], lab.network.ovs
    switch, = victim.switches
    original, flows, sent = victim.read_config(), ovs.flows(switch), victim.metric("switch_flow_mods_total")
    lab.forge("spoofed", "hl", UNROUTED[4], "hv", note=", before")
    reload(lab, victim, merged(original, {"base": {"exceptions": [{"source": UNROUTED[4]}]}}))
    lab.forge("control", "hl", UNROUTED[4], "hv", note=", excepted")
    changed, sent = flows ^ ovs.flows(switch), victim.metric("switch_flow_mods_total") - sent
    lab.check("an exception touches no other flow", 0 < sent <= len(changed) < len(flows) / 10,
              f"{sent} changes to {len(flows)} flows")
    reload(lab, victim, original)
    lab.forge("spoofed", "hl", UNROUTED[4], "hv", note=", after")
    lab.check("the old file gives the old flows", ovs.flows(switch) == flows)


def routes(lab: Lab) -> None:
    victim, transit = lab.daemons["victim"], lab.daemons["transit"]
    original, via = victim.read_config(), lab.ases["victim"].neighbors["legacy"].remote.ip()
    victim.write_config(original | {"prefixes": [*original["prefixes"], NEW_PREFIX],
                                    "static_routes": [{"prefix": STATIC_PREFIX, "via": via}]})
    hang_up(victim)
    lab.check("after SIGHUP a new prefix is announced", within(15, lambda: transit.best(NEW_PREFIX)))
    lab.check("and a new static route is in the switch",
              within(15, lambda: any(STATIC_PREFIX in flow for flow in lab.network.ovs.flows(victim.switches[0]))))
    reload(lab, victim, original)
    lab.check("a prefix that is taken out is withdrawn", within(15, lambda: not transit.best(NEW_PREFIX)))


def neighbor(lab: Lab) -> None:
    transit, prefix = lab.daemons["transit"], lab.ases["edge"].prefix()
    original = transit.read_config()
    transit.write_config(original | {"neighbors": [n for n in original["neighbors"] if n["name"] != "edge"]})
    transit.call("POST", "/v1/reload")
    lab.check("a neighbour that is taken out loses its routes", within(15, lambda: not transit.best(prefix)))
    reload(lab, transit, original)
    until("the new neighbour's route to spread", lambda: lab.daemons["victim"].best(prefix), 30)
    lab.legit("he", "hv", note=", from a new neighbour")


def port(lab: Lab) -> None:
    """It comes first in the file, where the default router ID is taken from."""
    transit = lab.daemons["transit"]
    content, flows = transit.read_config(), lab.network.ovs.flows(transit.switches[0])
    content["switches"][0]["ports"].insert(0, SPARE_PORT)
    reload(lab, transit, content)
    lab.check("a new port adds flows and changes none", flows < lab.network.ovs.flows(transit.switches[0]))


def bad_file(lab: Lab) -> None:
    victim = lab.daemons["victim"]
    original, sent = victim.read_config(), victim.metric("switch_flow_mods_total")
    victim.write_config(original | {"prefixes": [], "neighbours": []})
    hang_up(victim)
    lab.check("a bad file sets the metric", within(15, lambda: victim.metric("config_reload_failing") == 1))
    status, text = victim.request("POST", "/v1/reload")
    lab.check("REST names the mistake", 400 <= status < 500 and "neighbours" in text, f"{status} {text.strip()}")
    lab.check("the old configuration goes on", victim.metric("switch_flow_mods_total") == sent and victim.state())
    reload(lab, victim, original)
    lab.check("a good file clears the metric", victim.metric("config_reload_failing") == 0)


def sessions(lab: Lab) -> dict[tuple[str, str], str]:
    return {(name, n["name"]): n["since"] for name, daemon in lab.daemons.items()
            for n in daemon.get("status")["neighbors"] if n["name"] != "edge"}


def run(lab: Lab) -> None:
    streams = Streams(lab)
    streams.protect()
    before = sessions(lab)
    for phase, text, change in (("exception", "Adding an exception, and taking it out ...", exception),
                                ("routes", "Adding a prefix and a static route, and taking them out ...", routes),
                                ("neighbour", "Taking a neighbour out, and adding it ...", neighbor),
                                ("port", "Adding a port ...", port),
                                ("bad file", "Reloading a file with a mistake ...", bad_file)):
        with streams.through(phase, text):
            change(lab)
    lab.check("no other BGP session was touched", sessions(lab) == before)
