import subprocess
import sys
from pathlib import Path

import pytest

MININET = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(MININET))


@pytest.fixture(scope="session")
def lab():
    def run(*arguments, stdin=""):
        return subprocess.run([MININET / "lab", *map(str, arguments)], input=stdin, capture_output=True, text=True,
                              timeout=600)
    return run
