"""A place for test processes to meet, without leaving this machine."""

import socket

import pytest


def free_port():
    """A port on 127.0.0.1. The processes also talk over the address of the host's name."""
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("the processes would talk over a network interface")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
