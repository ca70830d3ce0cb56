"""A table that writes the events of Debezium's connectors, laid out as their manuals show."""

import json

import numpy as np

import streamsketch as ss

FIELDS = {"id": "int32", "x": "double", "y": "double", "shop": "string"}


def source(connector, step, snapshot="false"):
    """Of the `step`th change. Postgres commits three at a time, and their LSNs interleave."""
    own = {
        "postgresql": {
            "schema": "public",
            "txId": 500 + step // 3,
            "lsn": (lsn := 10**7 - 50 * (step // 3) + step % 3),
            "sequence": json.dumps([str(99_990 + step // 3) if step > 2 else None, str(lsn)]),
        },
        "mysql": {"file": f"bin.{step // 40:06}", "pos": 90 + step % 40 // 4, "row": step % 4},
        "sqlserver": {
            "schema": "dbo",
            "commit_lsn": f"00000027:{step // 3:08x}:0005",
            "change_lsn": f"00000027:{step // 3:08x}:{step % 3:04x}",
            "event_serial_no": 1,
        },
    }.get(connector, {})
    common = {"connector": connector, "name": "main", "db": "shop", "table": "sales"}
    return common | {"ts_ms": 1_700_000_000_000 + step // 9, "snapshot": snapshot} | own


def enveloped(event):
    def struct(types, **more):
        fields = [{"type": t, "optional": True, "field": name} for name, t in types.items()]
        return {"type": "struct", "optional": True, "fields": fields, **more}

    origin = {n: "int64" if isinstance(v, int) else "string" for n, v in event["source"].items()}
    schema = struct({"op": "string", "ts_ms": "int64"}, name="main.public.sales.Envelope")
    schema["fields"] += [struct(FIELDS, field=side) for side in ("before", "after")]
    schema["fields"] += [struct(origin, field="source")]
    return {"schema": schema, "payload": event}


class Table:
    """`log` has a (key, event) for each message. A tombstone's event is None."""

    def __init__(self, connector="postgresql", seed=0):
        self.connector, self.rng = connector, np.random.default_rng(seed)
        self.rows, self.log, self.step, self.next_id = {}, [], 0, 1

    def emit(self, op, before=None, after=None, snapshot="false", advance=True):
        origin = source(self.connector, self.step, snapshot)
        event = {"before": before, "after": after, "source": origin, "op": op, "ts_ms": 1}
        self.log.append(((after or before or {"id": 0})["id"], event))
        self.step += advance and op != "r"

    def values(self):
        x, noise = self.rng.normal(size=2).tolist()
        return {"x": 100 + x, "y": 3 * x + noise, "shop": str(self.rng.choice(["north", "east"]))}

    def insert(self, op="c", snapshot="false", advance=True, **given):
        row = self.rows[self.next_id] = {"id": self.next_id} | self.values() | given
        self.next_id += 1
        self.emit(op, None, row, snapshot, advance)

    def snapshot(self, count):
        for stage in ["first", *["true"] * (count - 2), "last"]:
            self.insert("r", stage)

    def update(self, key, **given):
        before, self.rows[key] = self.rows[key], self.rows[key] | (given or self.values())
        self.emit("u", before, self.rows[key])

    def delete(self, key, advance=True):
        self.emit("d", self.rows.pop(key), advance=advance)
        self.log.append((key, None))

    def change_key(self, key):
        row = {name: value for name, value in self.rows[key].items() if name != "id"}
        self.delete(key, advance=False)
        self.insert(**row)

    def truncate(self):
        self.rows.clear()
        self.emit("t")

    def churn(self, count):
        for choice in self.rng.integers(8, size=count):
            if choice < 3 or not self.rows:
                self.insert()
            else:
                change = {6: self.delete, 7: self.change_key}.get(choice, self.update)
                change(int(self.rng.choice(list(self.rows))))

    def send(self, broker, topic, log=None, encode=json.dumps, partitions=4):
        """Send `log`, or else what is new, and give it."""
        if log is None:
            log, self.log = self.log, []
        for key, event in log:
            value = event if event is None or isinstance(event, bytes) else encode(event)
            broker.producer.produce(topic, value, str(key), partition=key % partitions)
        assert broker.producer.flush(60) == 0
        return log


def assert_holds(sketch, rows, names=("x", "y")):
    """Against NumPy on the rows themselves."""
    A = np.array([[row[name] for name in names] for row in rows], np.float64)
    assert sketch.n_rows == len(A) and tuple(sketch.columns) == tuple(names)
    pca = ss.finalize.pca(sketch, len(names))
    np.testing.assert_allclose(pca.mean, A.mean(axis=0), rtol=1e-10, atol=1e-10)
    covariance = pca.components.T * pca.explained_variance @ pca.components
    np.testing.assert_allclose(covariance, np.atleast_2d(np.cov(A.T)), rtol=1e-7, atol=1e-8)
