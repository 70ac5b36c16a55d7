"""Two nodes meet at a real store, as torchrun provides one, and one of them is slow or fails."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

from klpm.engine import StartupError
from klpm.engine.machine import Place
from klpm.engine.parallel import meeting

CPU = torch.device("cpu")


@pytest.fixture
def nodes(monkeypatch):
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    torchrun = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port), "WORLD_SIZE": "2"}
    torchrun |= {"RANK": "0", "TORCHELASTIC_USE_AGENT_STORE": "True", "KLPM_GROUP_TIMEOUT": "60"}
    monkeypatch.setattr(os, "environ", os.environ | torchrun)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    yield [meeting.Meeting(Place(rank=rank, size=2)) for rank in range(2)]


def test_a_download_may_take_many_timeouts(nodes, monkeypatch):
    first, second = nodes
    now, has_waited_long = 0, Event()

    def sleep_until_the_next_pulse(seconds):
        """Half a timeout passes on the waiting rank's clock."""
        nonlocal now
        pulse = first.store.add("klpm/pulse/1", 0)
        while first.store.add("klpm/pulse/1", 0) == pulse and not has_waited_long.is_set():
            time.sleep(0.01)
        if not has_waited_long.is_set():
            now += 30
        if now > 180:
            has_waited_long.set()

    clock = SimpleNamespace(monotonic=lambda: now, sleep=sleep_until_the_next_pulse)
    monkeypatch.setattr(meeting, "time", clock)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(first.wait, CPU)
        waiting.add_done_callback(lambda _: has_waited_long.set())
        with second.preparing():
            has_waited_long.wait()
        second.wait(CPU)
        waiting.result()
    assert now > 180 and os.environ["GLOO_SOCKET_IFNAME"] == "lo"


def test_a_failed_download_is_reported_on_the_other_node(nodes):
    first, second = nodes
    with pytest.raises(StartupError), second.preparing():
        raise StartupError("the download failed")
    with pytest.raises(StartupError, match="rank 1: the download failed"):
        first.wait(CPU)


def test_a_dead_node_is_not_waited_for(nodes):
    nodes[0]._timeout = 0
    with pytest.raises(StartupError, match="rank 1 gave no sign of life"):
        nodes[0].wait(CPU)


def test_nodes_on_different_devices_are_refused(nodes):
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(nodes[0].wait, torch.device("cuda")), pool.submit(nodes[1].wait, CPU)]
        for wait in waits:
            with pytest.raises(StartupError, match="the node that uses no GPU"):
                wait.result()


def test_the_operators_interface_is_kept(nodes):
    os.environ["GLOO_SOCKET_IFNAME"] = "ib0"
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda node: node.wait(CPU), nodes))
    assert os.environ["GLOO_SOCKET_IFNAME"] == "ib0"


def test_a_master_whose_name_is_loopback_takes_its_route_to_another_node(monkeypatch):
    addresses = {"lo": "127.0.0.1", "docker0": "198.51.100.1", "eth1": "192.0.2.1"}
    interfaces = {name: [SimpleNamespace(address=own)] for name, own in addresses.items()}
    monkeypatch.setattr(meeting.psutil, "net_if_addrs", lambda: interfaces)
    monkeypatch.setattr(meeting, "_own_address_towards", {"192.0.2.2": "192.0.2.1"}.get)
    assert meeting.gloo_interface("127.0.0.1", ["127.0.0.1", "192.0.2.2"]) == "eth1"
    assert meeting.gloo_interface("192.0.2.1", ["127.0.0.1", "192.0.2.1"]) == "eth1"
    assert meeting.gloo_interface("127.0.0.1", ["127.0.0.1", "127.0.0.1"]) == "lo"
