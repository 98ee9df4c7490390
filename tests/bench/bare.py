"""The least that a relay in Python can do: epoll, recv and send. It has no Telnet, no log and no clock.

It shows how much of the gap to HAProxy is the interpreter's. Its sends block, so it is good for nothing else.
"""

import select
import socket
import sys
from contextlib import suppress

port, host_port = map(int, sys.argv[1:])
listener = socket.create_server(("127.0.0.1", port), backlog=4096)
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
epoll, ends = select.epoll(), {}
epoll.register(listener, select.EPOLLIN)


def accept():
    client, host = listener.accept()[0], socket.socket()
    host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host.connect_ex(("127.0.0.1", host_port))
    for near, far in ((client, host), (host, client)):
        ends[near.fileno()] = near, far
        epoll.register(near, select.EPOLLIN)


def relay(near, far):
    try:
        if data := near.recv(65536, socket.MSG_DONTWAIT):
            far.sendall(data)
            return
    except BlockingIOError:
        return
    except OSError:
        pass
    for sock in (near, far):
        del ends[sock.fileno()]
        sock.close()


while True:
    for fd, _ in epoll.poll():
        if fd in ends:
            relay(*ends[fd])
        elif fd == listener.fileno():
            with suppress(ConnectionError):
                accept()
