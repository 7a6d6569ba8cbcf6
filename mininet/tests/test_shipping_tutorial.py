"""The tutorial, followed to the letter on what `make install` gives from a clone."""

import os
import re
import shutil
import subprocess

import pytest
from shipping import CONFINED, ROOT, run

from spoofgate_lab.waiting import within

PROMPT = b"mininet> "


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    folder = tmp_path_factory.mktemp("source")
    prefix, clone = folder / "my programs", folder / "a clone"
    run("git", "clone", "--quiet", "--depth=1", ROOT.as_uri(), clone)
    run("make", "-C", clone, "install", f"PREFIX={prefix}")
    commit = run("git", "-C", clone, "rev-parse", "--short", "HEAD").stdout.strip()
    released = run("git", "-C", clone, "tag", "--points-at", "HEAD").stdout
    assert released or commit in run(prefix / "bin/spoofgate", "version").stdout
    shutil.rmtree(clone)
    # The daemons get only the capabilities of the unit.
    binary = prefix / "bin/spoofgate"
    binary.rename(prefix / "bin/real")
    binary.write_text(f'#!/bin/sh\nexec {CONFINED} "{prefix}/bin/real" "$@"\n')
    binary.chmod(0o755)
    yield prefix
    run(ROOT / "scripts/install", "--remove", "", prefix)
    assert [path.name for path in prefix.rglob("*") if not path.is_dir()] == ["real"]


def answer(lab):
    """Reads up to the next prompt, or the end."""
    text = b""
    while not text.endswith(PROMPT) and (more := lab.stdout.read(4096)):
        text += more
    return text.decode()


def shows(output, expected):
    lines = [" ".join(line.split()) for line in output.splitlines()]
    patterns = [".*".join(map(re.escape, " ".join(line.split()).split("..."))) for line in expected]
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


def test_the_tutorial(prefix, tmp_path):
    topology, lab, outputs = tmp_path / "shop.yaml", None, []

    def send(command):
        lab.stdin.write(command.encode() + b"\n")
        outputs.append(answer(lab))
        return outputs[-1]

    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S):
        if kind == "yaml":  # the file, or a line to change in it
            key = block.split(":")[0]
            topology.write_text(re.sub(f"{key}:.*\n", block, topology.read_text()) if topology.exists() else block)
            continue
        for prompt, command, rest in re.findall(r"^(\$|mininet>) (.*)\n((?:(?!\$ |mininet> ).*\n)*)", block, re.M):
            expected = rest.splitlines()
            if prompt == "$":
                lab = subprocess.Popen(["timeout", "300", *command.split()], cwd=tmp_path, bufsize=0,
                                       env=os.environ | {"PATH": f"{prefix}/bin:{os.environ['PATH']}"},
                                       stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
                outputs.append(answer(lab))
            elif command.endswith("status"):  # a reader asks again
                within(30, lambda: shows(send(command), expected))
                send("sh ovs-appctl revalidator/wait")
                outputs.pop()
            else:
                send(command)
                if " promote " in command or " revoke " in command:  # and is slower than the datapath's cache
                    send("sh ovs-appctl revalidator/wait")
                    outputs.pop()
            assert shows(outputs[-1], expected), f"{command}\n{outputs[-1]}"
            if command == "exit":
                assert lab.wait() == 0
    assert sum("forged packets arrived" in output for output in outputs) == 6
