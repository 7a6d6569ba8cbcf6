"""The flood benchmark at a tiny size. This checks what is reported, and never how fast it was."""

import json

import pytest


def test_flood(lab):
    done = lab("bench", "flood", "--quick", "--chain", "source", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    rates = result["source"]
    assert {"drop_rate_vs_ovs_only", "drop_rate_vs_nftables", "goodput_invoked_vs_idle"} <= set(result["targets"])
    for name in ("xdp", "nftables"):  # all but the few packets that guess the mark
        assert rates[name]["dropped_mpps"] == pytest.approx(rates[name]["offered_mpps"], rel=0.05)
    for name in ("ovs_only", "nftables"):
        assert result["ratios"][f"drop_rate_vs_{name}"] == pytest.approx(
            rates["xdp"]["dropped_mpps"] / rates[name]["dropped_mpps"], rel=0.01)
    assert rates["ovs_only"]["datapath_flows"] > 0 and result["nftables_ranges"] > 0
