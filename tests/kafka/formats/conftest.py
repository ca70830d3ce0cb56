"""A schema registry on loopback, which the real client and serializers talk to."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import pytest

from streamsketch.kafka._formats import registry as registry_module

schema_registry = pytest.importorskip("confluent_kafka.schema_registry")


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        subject, known = self.parts()[1], self.server.known
        same = [s for s in known if s["subject"] == subject and s["schema"] == body["schema"]]
        if not same:
            version = 1 + sum(s["subject"] == subject for s in known)
            names = {"id": len(known) + 1, "guid": str(uuid.uuid4()), "subject": subject}
            known.append(body | names | {"version": version})
        self.reply(200, (same or known)[-1])

    def do_GET(self):
        if self.server.outage:
            status = self.server.outage.pop()
            return self.reply(status, {"error_code": status, "message": "No"})
        match self.parts():
            case ["schemas", kind, name]:
                found = [s for s in self.server.known if str(s[kind[:-1]]) == name]
            case ["subjects", subject, "versions", version]:
                found = [s for s in self.server.known if s["subject"] == subject]
                found = [s for s in found if str(s["version"]) == version]
            case _:
                return self.reply(404, {"error_code": 404, "message": "Not found"})
        if not found:
            return self.reply(404, {"error_code": 40403, "message": "Schema not found"})
        if found[0].get("schemaType") == "PROTOBUF" and "format=serialized" not in self.path:
            return self.reply(200, found[0] | {"schema": 'syntax = "proto3";'})
        return self.reply(200, found[0])

    def parts(self):
        return [unquote(part) for part in self.path.partition("?")[0].strip("/").split("/")]

    def reply(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def registry_server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.known, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.client = schema_registry.SchemaRegistryClient({"url": server.url})
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def registry(registry_server, monkeypatch):
    """While `outage` holds statuses, it replies with those first."""
    monkeypatch.setattr(registry_module, "_RETRY_SECONDS", (0, 0))
    registry_server.outage = []
    return registry_server


@pytest.fixture(params=["prefix", "header"])
def serialize(request, registry):
    """Gives a message's value and headers, as one of Confluent's serializers writes them."""
    from confluent_kafka.serialization import MessageField, SerializationContext

    place = getattr(schema_registry, f"{request.param}_schema_id_serializer")
    conf = {"schema.id.serializer": place}
    conf["subject.name.strategy"] = schema_registry.topic_subject_name_strategy

    def write(kind, schema, value):
        client = "schema_registry_client"
        name = "msg_type" if kind.__name__.startswith("Protobuf") else "schema_str"
        serializer = kind(**{name: schema, client: registry.client, "conf": dict(conf)})
        context = SerializationContext(uuid.uuid4().hex, MessageField.VALUE, [("trace", b"1")])
        return serializer(value, context), context.headers

    return write


@pytest.fixture
def read():
    """Each message's row without its nulls, a list if it has several, or why it is bad."""

    def without_nulls(row):
        if not isinstance(row, dict):
            return row
        return {key: without_nulls(value) for key, value in row.items() if value is not None}

    def outcomes(decode, messages, wanted=None):
        pairs = [each if isinstance(each, tuple) else (each, None) for each in messages]
        decoded = decode([value for value, _ in pairs], wanted, [headers for _, headers in pairs])
        found, order = [[] for _ in messages], []
        for batch, indices in decoded.batches:
            batch.validate(full=True)
            order += indices.tolist()
            for index, row in zip(indices, batch.to_pylist(), strict=True):
                found[index].append(without_nulls(row))
        assert order == sorted(order)
        for index, reason in decoded.failures:
            assert found[index] == []
            found[index] = [reason]
        return [rows[0] if len(rows) == 1 else rows for rows in found]

    return outcomes
