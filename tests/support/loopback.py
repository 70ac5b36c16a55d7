"""Keeps a long check, and the other programs that it starts, off every network but loopback."""

import os
import socket
import subprocess
import sys


def isolate():
    """Starts this script again in a network namespace of its own, unless it is in one."""
    if "KLPM_ISOLATED" not in os.environ:
        isolated = ["unshare", "--net", "--map-root-user", "env", "KLPM_ISOLATED=1"]
        os.execvp(isolated[0], [*isolated, "HF_HUB_OFFLINE=1", sys.executable, *sys.argv])
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "there is more than loopback"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
