"""A full table, from an upstream to a customer and into the switch."""

from dataclasses import dataclass

from ..lab import say
from . import baselines, strain
from .harness import Figures, Result, Setup, Target
from .peer import Peer
from .testbed import Testbed
from .transit import transit

# "The same" and "linear" leave this much for noise and for caches.
LEEWAY = Target(1.5)
# Memory that grows steadily gives between 1 and 2.
FLAT = Target(1.2)
TARGETS = {
    "bgp_time_vs_gobgp": Target(1.3), "rss_vs_gobgp": Target(1.3), "bgp_time_vs_bird": Target(2),
    "install_time_vs_ofctl": Target(1), "change_time_full_vs_small": LEEWAY, "change_cpu_full_vs_small": LEEWAY,
    "time_per_prefix_full_vs_tenth": LEEWAY, "rss_per_prefix_full_vs_tenth": LEEWAY, "memory_growth_flaps": FLAT,
    "memory_growth_slow_peer": FLAT, "memory_growth_slow_switch": FLAT,
}


@dataclass(frozen=True)
class Sizes:
    prefixes: int  # 0 for the whole table
    small: int
    changes: int
    flaps: int
    # Less than the 20 s after which the daemon gives a switch up.
    stall_seconds: float


FULL, QUICK = Sizes(0, 10_000, 200, 20, 12), Sizes(2000, 100, 10, 2, 0.4)


def measure(bed: Testbed, chain: str, size: int, sizes: Sizes) -> Figures:
    say(f"The {chain} chain, with {size} prefixes ...")
    with transit(bed, chain, size) as t:
        full = t.load()
        say(f"{full['flows']} flows were confirmed after {full['confirmed_seconds']:.1f} s. Single changes ...")
        full["change"] = t.changes(sizes.changes)
        say("Loading a fresh switch ...")
        full["install"] = t.reinstall()
    say("The same flows through ovs-ofctl ...")
    full["ofctl"] = baselines.ofctl(bed, t.switch, f"{chain}-ofctl")
    say("Single changes to a small table ...")
    with transit(bed, chain, min(sizes.small, size)) as t:
        small = t.load() | {"change": t.changes(sizes.changes)}
    say("A tenth of the table, through flaps and with a slow peer and switch ...")
    with transit(bed, chain, max(size // 10, 1)) as t:
        tenth = t.load() | {"flaps": strain.flaps(t, sizes.flaps),
                            "slow_peer": strain.slow_peer(t, sizes.stall_seconds),
                            "slow_switch": strain.slow_switch(t, sizes.stall_seconds)}
    return {"full": full, "tenth": tenth, "small": small}


def compare(chain: Figures, gobgp: Figures, bird: Figures) -> dict[str, float]:
    full, tenth, small = chain["full"], chain["tenth"], chain["small"]
    scale = full["prefixes"] / tenth["prefixes"]

    def added_rss(run: Figures) -> float:
        return float(max(run["peak_rss_mb"] - run["idle_rss_mb"], 1))

    return {
        "bgp_time_vs_gobgp": full["bgp_seconds"] / gobgp["bgp_seconds"],
        "rss_vs_gobgp": full["peak_rss_mb"] / gobgp["peak_rss_mb"],
        "bgp_time_vs_bird": full["bgp_seconds"] / bird["bgp_seconds"],
        "install_time_vs_ofctl": full["install"]["seconds"] / full["ofctl"]["seconds"],
        "flows_per_prefix": full["flows_per_prefix"],
        "change_time_full_vs_small": max(full["change"][until]["median_ms"] / small["change"][until]["median_ms"]
                                         for until in ("heard", "confirmed")),
        "change_cpu_full_vs_small": full["change"]["cpu_ms"] / small["change"]["cpu_ms"],
        "time_per_prefix_full_vs_tenth": full["confirmed_seconds"] / tenth["confirmed_seconds"] / scale,
        "rss_per_prefix_full_vs_tenth": added_rss(full) / added_rss(tenth) / scale,
        **{f"memory_growth_{part}": tenth[part]["growth"] for part in ("flaps", "slow_peer", "slow_switch")},
    }


def run(setup: Setup) -> Result:
    sizes, bed = QUICK if setup.quick else FULL, Testbed(setup, "bench-table")
    with Peer(bed, "up", "plain", setup.prefixes or sizes.prefixes) as feeder:
        size, figures = feeder.size, dict[str, Figures](table=feeder.table)
    for name in ("bird", "gobgp"):
        say(f"{size} prefixes through {name} ...")
        figures[name] = baselines.transit(bed, name, size)
    chains = {chain: measure(bed, chain, size, sizes) for chain in setup.chains}
    ratios = {name: compare(chain, figures["gobgp"], figures["bird"]) for name, chain in chains.items()}
    figures["chains"] = {name: chain | {"ratios": ratios[name]} for name, chain in chains.items()}
    return Result({key: max(r[key] for r in ratios.values()) for key in ratios[setup.chains[0]]}, TARGETS, figures)
