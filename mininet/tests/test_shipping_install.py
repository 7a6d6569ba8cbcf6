"""What scripts/install refuses."""

import subprocess

import pytest
from shipping import ROOT


@pytest.mark.parametrize("flags", [[], ["--remove"]])
def test_a_prefix_that_holds_the_state_is_refused(tmp_path, flags):
    state = tmp_path / "var/lib/spoofgate/spoofgate.state"
    state.parent.mkdir(parents=True)
    state.write_text("kept")
    command = [ROOT / "scripts/install", *flags, tmp_path, "/var"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "choose another PREFIX" in done.stderr
    assert state.read_text() == "kept"
