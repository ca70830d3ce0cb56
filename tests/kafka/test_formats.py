import io
import json
import random
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch._sources.batches import Matrix
from streamsketch.kafka._formats import decoder_for, json_rows
from streamsketch.kafka._formats import registry as registry_module

BAD = "bad"


def outcomes(decode, messages):
    """Each message's rows without their nulls, or BAD."""
    decoded = decode(messages)
    found = [[] for _ in messages]
    order = []
    for batch, indices in decoded.batches:
        assert indices.dtype == np.int64
        assert not any(found[index] for index in indices)
        rows = batch.values.tolist() if isinstance(batch, Matrix) else batch.to_pylist()
        for index, row in zip(indices, rows, strict=True):
            found[index].append(without_nulls(row))
        order += indices.tolist()
    assert order == sorted(order)
    for index, reason in decoded.failures:
        assert reason and found[index] == []
        found[index] = BAD
    return found


def without_nulls(row):
    if not isinstance(row, dict):
        return row
    return {key: without_nulls(value) for key, value in row.items() if value is not None}


JSON = {
    b'{"x":1}': [{"x": 1}],
    b'{"x":1.5,"y":2}': [{"x": 1.5, "y": 2}],
    b'{"x":null,"y":3}': [{"y": 3}],
    b'{"x":"seven"}': [{"x": "seven"}],
    b'{"x":true}': [{"x": True}],
    b'{"x":1000000000000000000000000000000}': [{"x": 1e30}],
    b'{"x":2}\n{"x":3}': [{"x": 2}, {"x": 3}],
    b'{"x":4}\r\n\r\n{"x":5}{"x":6}\r\n': [{"x": 4}, {"x": 5}, {"x": 6}],
    b'[{"x":7}, {"y":8}]': [{"x": 7}, {"y": 8}],
    b'[{"x":9}]': [{"x": 9}],
    b"[]": [],
    b'{\n  "x": 10,\n  "n": {\n    "a": 1\n  }\n}': [{"x": 10, "n": {"a": 1}}],
    b'\xef\xbb\xbf{"x":11}': [{"x": 11}],
    b'{"v":[1,2.5]}': [{"v": [1, 2.5]}],
    b'{"v":[null,1]}': [{"v": [None, 1]}],
    b'{"v":[null,null]}': [{"v": [None, None]}],
    b'{"t":"2024-05-06"}': [{"t": "2024-05-06"}],
    '{"t":"é}\\n{"}'.encode(): [{"t": "é}\n{"}],
    b'{"t":"%b"}' % (b"[" * 2000): [{"t": "[" * 2000}],
    **dict.fromkeys(
        [
            *(b"", b" \n", b"null", b"3", b"{}", b'{"x":null}', b"[1,2]", b'[null,{"x":1}]'),
            *(b'{"x":', b"12}", b'{"n":', b'{"a":1}}', b'{"w":[{"a":1}', b'{"a":2}]}'),
            *(b'{"t":"}', b'{"}', b'[{"x":1}],"z":[1]', b'[{"x":1}]}{"rows":[{"x":2}]'),
            *(b'{"t":"\xff"}', '{"x":1}'.encode("utf-16"), b'{"x":1,"x":2}', b'{"x":1e999}'),
            *(b'{"x":1} null {"x":2}', b'{"x":1}\0{"x":2}', b'{"x":1}\n{"x":"a"}'),
            b'{"x":%b%b}' % (b"[" * 50_000, b"]" * 50_000),
        ],
        BAD,
    ),
}


def test_a_json_message_has_the_same_outcome_in_any_company():
    decode, pick = decoder_for("json"), random.Random(0)
    groups = [[], *([m] for m in JSON), *([a, b] for a in JSON for b in JSON)]
    good = [message for message, rows in JSON.items() if rows != BAD]
    groups += [pick.choices(pool, k=12) for pool in (list(JSON), good) for _ in range(60)]
    # Two halves that make one row, beside a message of two, keep the total at one a message.
    groups.append([b'{"n":', b'{"a":1}}', b'{"x":2}\n{"x":3}'])
    for messages in groups:
        assert outcomes(decode, messages) == [JSON[message] for message in messages]


@pytest.fixture
def scans(monkeypatch):
    calls, scan = [], json_rows.Scan
    monkeypatch.setattr(json_rows, "Scan", lambda *given: calls.append(1) or scan(*given))
    return calls


@pytest.mark.parametrize(
    "form", [b'{"x":%d}', b'{"x":%d,"s":"a"}', b'[{"x":%d},{"x":0.5}]', b'{"x":%d}\n{"x":0}\n']
)
def test_good_json_is_parsed_together(scans, form):
    decoded = decoder_for("json")([form % i for i in range(1024)])
    assert (len(scans), len(decoded.batches)) == (1, 1)


@pytest.mark.parametrize(("bad", "count"), [(b'{"x":oops}', 2), (b'{"x":1e999}', 1 + 2 * 10)])
def test_bad_syntax_costs_one_more_scan_and_a_bad_value_two_for_each_halving(scans, bad, count):
    messages = [b'{"x":%d}' % i for i in range(1024)]
    messages[700] = bad
    decoded = decoder_for("json")(messages)
    ((batch, indices),) = decoded.batches
    assert batch["x"].to_pylist() == indices.tolist() == [i for i in range(1024) if i != 700]
    assert len(scans) == count


def ipc(values, new=pa.ipc.new_stream):
    table, sink = pa.table({"x": values}), io.BytesIO()
    with new(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=2)
    return sink.getvalue()


def test_arrow_streams_and_files():
    messages = [ipc([1, 2, 3]), ipc([4], pa.ipc.new_file), b"junk", ipc([5, 6])[:-20], b""]
    messages += [ipc([]), ipc([0.5]) + ipc([1.5])]
    expected = [[1, 2, 3], [4], BAD, BAD, BAD, [], [0.5, 1.5]]
    expected = [xs if xs == BAD else [{"x": x} for x in xs] for xs in expected]
    assert outcomes(decoder_for("arrow"), messages) == expected


def test_a_function_may_reuse_its_buffer_skip_and_fail():
    buffer = np.zeros(2)

    def read(message):
        buffer[:] = float(message)
        return buffer if buffer[0] else None

    found = outcomes(decoder_for(read), [b"1", b"0", b"x", b"2"])
    assert found == [[[1, 1]], [], BAD, [[2, 2]]]


def test_one_record_of_text_does_not_turn_its_neighbours_into_text():
    rows = [{"x": 1}, {"x": "a"}, {"x": 2.5}, {"x": 2**80}]
    messages = [json.dumps(row).encode() for row in rows]
    assert outcomes(decoder_for(json.loads), messages) == [[row] for row in rows]


SCHEMA = {"type": "record", "name": "Row", "fields": [{"name": "x", "type": ["null", "double"]}]}
OUTER = {"type": "record", "name": "Outer", "fields": [{"name": "row", "type": "Row"}]}


def avro(x, schema_id=None):
    sink = io.BytesIO()
    fastavro.schemaless_writer(sink, SCHEMA, {"x": x})
    return (b"" if schema_id is None else b"\0" + schema_id.to_bytes(4, "big")) + sink.getvalue()


def test_bare_avro_and_containers(tmp_path):
    container = io.BytesIO()
    fastavro.writer(container, SCHEMA, [{"x": 2.0}, {"x": 3.0}])
    messages = [avro(1.0), container.getvalue(), avro(1.0)[:-1], avro(1.0, schema_id=1)]
    both = [{"x": 2}, {"x": 3}]
    (tmp_path / "row.avsc").write_text(json.dumps(SCHEMA))
    for schema in (SCHEMA, json.dumps(SCHEMA), tmp_path / "row.avsc"):
        decode = decoder_for("avro", schema=schema)
        assert outcomes(decode, messages) == [[{"x": 1}], both, BAD, BAD]
    assert outcomes(decoder_for("avro"), messages) == [BAD, both, BAD, BAD]


@pytest.fixture
def registry(monkeypatch):
    """A registry on loopback. While `outage` holds replies, it gives those first."""
    row = {"schema": json.dumps(SCHEMA)}
    reference = {"name": "Row", "subject": "row", "version": 1}
    known = {
        "/schemas/ids/1": row,
        "/schemas/ids/2": {"schema": json.dumps(OUTER), "references": [reference]},
        "/subjects/row/versions/1": row | {"id": 1, "subject": "row", "version": 1},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = self.path.partition("?")[0]
            status, body = 404, {"error_code": 40403, "message": "Schema not found"}
            if server.outage:
                status = server.outage.pop()
                body = {"error_code": status, "message": "No"}
            elif path in known:
                status, body = 200, known[path]
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    monkeypatch.setattr(registry_module, "_RETRY_SECONDS", (0, 0))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.outage, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_framed_avro_finds_its_schema_and_what_that_refers_to(registry):
    decode = decoder_for("avro", schema_registry=registry.url)
    messages = [avro(1.0, 1), avro(2.0, 2), avro(3.0, 99), avro(4.0), b""]
    assert outcomes(decode, messages) == [[{"x": 1}], [{"row": {"x": 2}}], BAD, BAD, BAD]


@pytest.mark.parametrize("outage", [[503] * 4, [401], [404]])
def test_a_registry_outage_is_not_blamed_on_the_messages(registry, outage):
    decode = decoder_for("avro", schema_registry={"url": registry.url, "max.retries": 0})
    registry.outage = list(outage)
    with pytest.raises(ConnectionError, match=f"HTTP {outage[0]}"):
        decode([avro(1.0, 1)])
    assert outcomes(decode, [avro(1.0, 1)]) == [[{"x": 1}]]


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("jsno", {}, "Did you mean 'json'"),
        ("json", {"schema": SCHEMA}, "avro"),
        ("avro", {"schema": "{oops"}, "not a valid Avro schema"),
        ("avro", {"schema_registry": "me:hunter2@127.0.0.1"}, "starts with http"),
    ],
)
def test_bad_settings_are_refused_at_once(format, options, message):
    with pytest.raises(ss.SketchError, match=message) as caught:
        decoder_for(format, **options)
    assert "hunter2" not in str(caught.value)
