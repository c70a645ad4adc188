"""Two private network namespaces joined by a veth pair: the servers' and the clients'.

The servers' end of the pair has the loopback address, and there is no loopback device, so servers
and clients run unchanged. The namespaces have no names, and vanish with their last user.
"""

import ctypes
import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.clients.wire import LOOPBACK, new_socket

_CLONE_NEWNET = 0x40000000
_CLIENTS = "127.0.0.2"


@contextmanager
def across_veth() -> Iterator[None]:
    """Servers started meanwhile are at one end, and `dial` is at the other. It takes root."""
    with ExitStack() as stack:
        home = _present(stack)
        _call("unshare", _CLONE_NEWNET)
        stack.callback(_call, "setns", home, _CLONE_NEWNET)
        clients = _present(stack)
        _call("unshare", _CLONE_NEWNET)
        servers = _present(stack)

        @contextmanager
        def among_clients() -> Iterator[None]:
            _call("setns", clients, _CLONE_NEWNET)
            try:
                yield
            finally:
                _call("setns", servers, _CLONE_NEWNET)

        def far_socket() -> socket.socket:
            with among_clients():
                return socket.socket()

        _ip(f"link add near type veth peer name far netns /proc/{os.getpid()}/fd/{clients}")
        _bring_up("near", LOOPBACK)
        with among_clients():
            _bring_up("far", _CLIENTS)
        stack.callback(new_socket.reset, new_socket.set(far_socket))
        yield


def _present(stack: ExitStack) -> int:
    """A descriptor of the namespace that this thread is in."""
    descriptor = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    stack.callback(os.close, descriptor)
    return descriptor


def _bring_up(device: str, address: str) -> None:
    Path(f"/proc/sys/net/ipv4/conf/{device}/route_localnet").write_text("1")
    _ip(f"address add {address}/24 dev {device} scope global")
    _ip(f"link set {device} up")


def _ip(arguments: str) -> None:
    run = subprocess.run(["ip", *arguments.split()], capture_output=True, text=True)
    if run.returncode:
        raise OSError(f"`ip {arguments}`: {run.stderr.strip()}")


def _call(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")
