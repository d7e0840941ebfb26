"""A relay on loopback that counts the bytes between a client and its scheduler, and can slow them."""

import socket
import socketserver
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, port: int, bytes_a_second: float) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.address = f"tcp://127.0.0.1:{self.server_address[1]}"
        self.port, self.bytes_a_second = port, bytes_a_second
        self.bytes = {"sent": 0, "received": 0}  # by the client
        self._links = {direction: threading.Lock() for direction in self.bytes}

    def carry(self, source: socket.socket, target: socket.socket, direction: str) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 18):
                with self._links[direction]:
                    self.bytes[direction] += len(data)
                    time.sleep(len(data) / self.bytes_a_second)
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


class _Connection(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.port)) as scheduler:
            for end in (scheduler, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self.server.carry, args=(scheduler, self.request, "received"), daemon=True).start()
            self.server.carry(self.request, scheduler, "sent")


@contextmanager
def relay_to(scheduler: str, bytes_a_second: float = float("inf")) -> Iterator[Relay]:
    with Relay(int(scheduler.rpartition(":")[2]), bytes_a_second) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
