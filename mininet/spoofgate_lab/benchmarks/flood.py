"""How fast a flood of forgeries is dropped, and what is left of a transfer beside it."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator

import yaml

from .. import LabError, configs
from ..lab import Lab, Options, say
from ..report import Report
from ..seal import run as command
from ..waiting import until
from .flood_tools import Cable, Nftables, cached_flows, flooding, goodput_mbit
from .harness import Figures, Result, Setup, Target
from .measure import profiled
from .peer import Peer
from .testbed import Testbed

TARGETS = {"drop_rate_vs_ovs_only": Target(5, at_least=True), "drop_rate_vs_nftables": Target(1, at_least=True),
           "goodput_invoked_vs_idle": Target(0.9, at_least=True), "offered_vs_dropped": Target(1.05, at_least=True)}
MODES = ("native", "generic")
# The neighbours' sessions share their links with the flood.
HOLD_SECONDS = 90


def medians(rounds: list[Figures]) -> Figures:
    return {key: statistics.median(r[key] for r in rounds) for key in rounds[0]}


class Flood:
    def __init__(self, bed: Testbed, prefixes: int) -> None:
        self.bed, self.victim, self.lab = bed, bed.daemons["victim"], Lab(bed, Report("flood"), Options())
        self.target, self.prefixes = bed.plan.hosts["hv"].ip(), prefixes
        self.rounds, self.seconds = (1, 0.2) if bed.setup.quick else (3, 0.7)
        self.nftables = Nftables(bed, "native", prefixes, self.victim.as_.prefix())
        self.cables: dict[str, Cable] = {}

    @contextlib.contextmanager
    def running(self, chain: str) -> Iterator[Peer]:
        """Gives fresh daemons that hold the table."""
        bed, links = self.bed, self.victim.as_.neighbors
        bed.renew_switches()
        command("ethtool", "-K", links["native"].local.interface, "gro", "on")  # the daemon then attaches in the driver
        with contextlib.ExitStack() as stack:
            up, *others = (stack.enter_context(Peer(bed, node, "victim", prefixes, HOLD_SECONDS))
                           for node, prefixes in ({"up": self.prefixes} | dict.fromkeys(MODES)).items())
            bed.start_daemons(chain, {"bgp": {"hold_time": f"{HOLD_SECONDS}s"}})
            for peer in [up, *others]:
                peer.start()
            bed.await_loaded(self.victim, "up", up.size)
            bed.await_loaded(bed.daemons["src"], "victim", len(bed.plan.versions))
            self.await_early_drop("on")
            for mode in MODES:
                link = links[mode]
                cable = self.cables[mode] = Cable(mode, link.remote.interface, link.local.interface,
                                                  bed.mac(link.local).hex(":"))
                if cable.xdp_mode() != mode:
                    raise LabError(f"{cable.far} should run XDP in the {mode} way, but its mode is {cable.xdp_mode()}")
            bed.greet_gateways()
            until("the transfer to get through", lambda: goodput_mbit(bed, "hs", "hv", 0.1))
            yield up
            bed.stop_daemons()

    def await_early_drop(self, state: str) -> None:
        until(f"the early drop's state to be '{state}'",
              lambda: self.bed.status(self.victim)["switches"][0]["early_drop"] == state, 20)

    def turn_off_early_drop(self) -> None:
        content = yaml.safe_load(self.victim.config.read_text())
        self.victim.write_config(configs.merged(content, {"base": {"early_drop": False}}))
        self.victim.call("POST", "/v1/reload")
        self.await_early_drop("base.early_drop is false")

    @contextlib.contextmanager
    def invoked(self, chain: str) -> Iterator[None]:
        id_ = self.lab.invoke("victim", self.victim.as_.prefix(), chain=chain, carrier="ipid", settle="100ms")
        yield
        self.lab.revoke("victim", id_)

    def dropped(self) -> int:
        self.bed.flush_caches()  # which also brings the switch's counters up to date
        return self.victim.metric("packets_dropped_total", app="base")

    def drop_rate(self, name: str, cable: Cable, dropped: Callable[[], int], bursts: bool = True) -> Figures:
        command("ovs-appctl", "revalidator/purge")
        before = dropped()
        with profiled(self.bed.setup, name), flooding(self.bed, cable, self.target, self.seconds, bursts) as flood:
            time.sleep(self.seconds)
        cached, count = cached_flows(), dropped() - before
        if count == 0:
            raise LabError(f"{name} dropped none of {flood['offered']} packets")
        return {"offered_mpps": flood["offered"] / flood["seconds"] / 1e6, "dropped_mpps": count / flood["seconds"] / 1e6,
                "ns_per_packet": 1e9 * flood["seconds"] / count, "datapath_flows": cached}

    def goodput(self) -> float:
        return goodput_mbit(self.bed, "hs", "hv", self.seconds)

    def goodput_under_flood(self) -> float:
        def once() -> float:
            with flooding(self.bed, self.cables["generic"], self.target, self.seconds + 0.2):
                time.sleep(0.1)
                return self.goodput()

        return statistics.median(once() for _ in range(self.rounds))

    def measure(self, chain: str) -> Figures:
        """What is compared takes turns, so that a disturbance meets both sides."""
        filters = {"xdp": (self.cables["native"], self.dropped), "xdp_generic": (self.cables["generic"], self.dropped),
                   "nftables": (self.nftables.cable, self.nftables.dropped)}
        rates: dict[str, list[Figures]] = {name: [] for name in filters}
        quiet = []
        for _ in range(self.rounds):
            idle = self.goodput()
            with self.invoked(chain):
                quiet.append({"idle": idle, "invoked": self.goodput()})
                for name, how in filters.items():
                    rates[name].append(self.drop_rate(f"{chain}-{name}", *how))
        goodput = medians(quiet) | {"flood_unfiltered": self.goodput_under_flood()}
        with self.invoked(chain):
            goodput["flood_xdp"] = self.goodput_under_flood()
            self.turn_off_early_drop()
            rates["ovs_only"] = [self.drop_rate(f"{chain}-ovs_only", *filters["xdp_generic"], False) for _ in range(self.rounds)]
            goodput["flood_ovs_only"] = self.goodput_under_flood()
        return {name: medians(rounds) for name, rounds in rates.items()} | {"goodput_mbit": goodput}


def run(setup: Setup) -> Result:
    flood = Flood(Testbed(setup, "bench-flood"), setup.prefixes or (2000 if setup.quick else 0))
    figures: Figures = {"nftables_ranges": flood.nftables.ranges}
    for chain in setup.chains:
        say(f"Loading the table for the {chain} chain ...")
        with flood.running(chain) as up:
            say("Flooding ...")
            figures |= {"table": up.table, chain: flood.measure(chain)}
    chains = [figures[chain] for chain in setup.chains]

    def versus(ours: str, other: str) -> float:
        return float(min(c[ours]["dropped_mpps"] / c[other]["dropped_mpps"] for c in chains))

    return Result({
        "drop_rate_vs_ovs_only": versus("xdp", "ovs_only"),
        "drop_rate_vs_nftables": versus("xdp", "nftables"),
        "generic_drop_rate_vs_nftables": versus("xdp_generic", "nftables"),
        "goodput_invoked_vs_idle": min(c["goodput_mbit"]["invoked"] / c["goodput_mbit"]["idle"] for c in chains),
        "offered_vs_dropped": min(c[name]["offered_mpps"] / c[name]["dropped_mpps"] for c in chains
                                  for name in ("xdp", "xdp_generic", "nftables", "ovs_only")),
    }, TARGETS, figures)
