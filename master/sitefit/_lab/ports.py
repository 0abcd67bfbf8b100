"""Loopback ports for the lab's servers, which must know their addresses before they start."""

import socket
from contextlib import ExitStack

_held: dict[str, socket.socket] = {}


def reserve_address(stack: ExitStack) -> str:
    """Linux lets a server bind a port that is held but not listened on, so none can take it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    address = f"127.0.0.1:{holder.getsockname()[1]}"
    _held[address] = holder
    stack.callback(_forget, address, holder)
    return address


def release(*addresses: str) -> None:
    """Other systems do not, so there a port is let go just before its server takes it."""
    for address in addresses:
        if holder := _held.get(address):
            holder.close()


def _forget(address: str, holder: socket.socket) -> None:
    if _held.get(address) is holder:
        del _held[address]
