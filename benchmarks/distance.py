"""A relay that puts a server on loopback at a distance: `python distance.py PORT SECONDS`.

It prints its own port. A new connection, and each request, waits one round trip. Bandwidth is not
limited, and data is spliced, so that the relay takes little of the processors from the contenders.
"""

import fcntl
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_PIPE_SIZE = 1 << 20


def _pump(source: socket.socket, target: socket.socket, arrived: Callable[[], object]) -> None:
    outlet, inlet = os.pipe()
    with suppress(OSError):
        fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
    with suppress(OSError):
        while left := os.splice(source.fileno(), inlet, _PIPE_SIZE):
            arrived()
            while left:
                left -= os.splice(outlet, target.fileno(), left)
    os.close(outlet)
    os.close(inlet)
    with suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


def _relay(client: socket.socket, port: int, round_trip: float) -> None:
    was_answered = threading.Event()
    was_answered.set()

    def asked() -> None:
        if was_answered.is_set():
            time.sleep(round_trip)
            was_answered.clear()

    time.sleep(round_trip)
    with client, socket.create_connection(("127.0.0.1", port)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        answers = threading.Thread(target=_pump, args=(server, client, was_answered.set))
        answers.start()
        _pump(client, server, asked)
        answers.join()


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0), backlog=256) as listener:
        print(listener.getsockname()[1], flush=True)
        while True:
            arguments = listener.accept()[0], int(sys.argv[1]), float(sys.argv[2])
            threading.Thread(target=_relay, args=arguments, daemon=True).start()
