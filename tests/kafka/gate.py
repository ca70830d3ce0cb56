"""A proxy on loopback, by which a real client meets the refusals of a secured cluster."""

import contextlib
import socket
import struct
import threading

FETCH, METADATA, FIND_COORDINATOR, JOIN = 1, 3, 10, 11
HANDSHAKE, VERSIONS, AUTHENTICATE = 17, 18, 36
TOPIC_REFUSED, GROUP_REFUSED, LOGIN_REFUSED = 29, 30, 58
HOST = "127.0.0.1"


def receive(stream):
    if len(size := stream.read(4)) < 4:
        raise ConnectionError
    return stream.read(int.from_bytes(size, "big"))


def text(value):
    return struct.pack(">h", len(value)) + value


class Gate:
    """It stands before a one-broker mock cluster, and takes a PLAIN login with `password`."""

    def __init__(self, broker):
        self.password, self.refused_topic, self.refuses_groups = None, None, False
        self.is_down = self.withholds_messages = self.hangs_at_join = self._hangs = False
        self.n_group_refusals = self.n_fetches = 0
        self._target = int(broker.address.rpartition(":")[2])
        self._server, self._clients = socket.create_server((HOST, 0)), []
        self._port = self._server.getsockname()[1]
        self.config = broker.config(reconnect_backoff_max_ms=200)
        self.config |= {"bootstrap.servers": f"{HOST}:{self._port}", "log_level": 0}
        threading.Thread(target=self._accept, daemon=True).start()

    def disconnect(self):
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.disconnect()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._clients.append(client := self._server.accept()[0])
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection((HOST, self._target)) as broker,
            client.makefile("rb") as requests,
            broker.makefile("rb") as answers,
        ):
            while (request := receive(requests)) and not self.is_down:
                kind, version = struct.unpack_from(">hh", request)
                self.n_fetches += kind == FETCH
                self._hangs |= kind == JOIN and self.hangs_at_join
                if self._hangs or (kind == FETCH and self.withholds_messages):
                    continue
                if kind in (HANDSHAKE, AUTHENTICATE):
                    answer = request[4:8] + self._log_in(kind, request)
                else:
                    broker.sendall(struct.pack(">i", len(request)) + request)
                    answer = self._edited(kind, version, receive(answers))
                client.sendall(struct.pack(">i", len(answer)) + answer)

    def _log_in(self, kind, request):
        if kind == HANDSHAKE:
            return struct.pack(">hi", 0, 1) + text(b"PLAIN")
        given = request.rpartition(b"\0")[2]
        if given == self.password.encode():
            return struct.pack(">hhi", 0, -1, 0)
        return struct.pack(">h", LOGIN_REFUSED) + text(b"Wrong password " + given) + bytes(4)

    def _edited(self, kind, version, answer):
        if kind == VERSIONS and version < 3:
            (count,) = struct.unpack_from(">i", answer, 6)
            login = struct.pack(">i6h", count + 2, HANDSHAKE, 0, 1, AUTHENTICATE, 0, 0)
            return answer[:6] + login + answer[10:]
        if kind == FIND_COORDINATOR and self.refuses_groups:
            self.n_group_refusals += 1
            at = 4 if version == 0 else 8 + (version >= 3)
            return answer[:at] + struct.pack(">h", GROUP_REFUSED) + answer[at + 2 :]
        if kind == METADATA and self.refused_topic:
            at = answer.find(self.refused_topic.encode()) - (3 if version >= 9 else 4)
            if at > 0:
                answer = answer[:at] + struct.pack(">h", TOPIC_REFUSED) + answer[at + 2 :]
        real, own = (HOST.encode() + struct.pack(">i", p) for p in (self._target, self._port))
        return answer.replace(real, own)
