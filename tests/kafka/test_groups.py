import pytest

import streamsketch as ss
from streamsketch._cli import main
from streamsketch.kafka import Consumer, consume
from tests.kafka.test_crashes import exit_code, spawn  # noqa: F401
from tests.tenants import assert_grouped, sales


@pytest.fixture
def broker(mock_broker):
    return mock_broker


@pytest.fixture
def read(broker, topic, tmp_path):
    return lambda **options: consume(
        broker.config(), topic, checkpoint=tmp_path, stop_at_end=True, **options
    )


# Without text, the messages go through the kernel for JSON.
@pytest.mark.parametrize(("by", "unsent"), [(["shop", "till"], []), ("till", ["shop"])])
def test_groups_resume_from_their_checkpoint(broker, topic, read, tmp_path, by, unsent):
    for start in (0, 400):
        broker.send(topic, sales(start, start + 400).drop_columns(unsent).to_pylist())
        assert_grouped(read(by=by), sales(0, start + 400), by)
    assert_grouped(ss.load(tmp_path), sales(0, 800), by)
    for other in (None, "x"):
        with pytest.raises(ss.SketchError, match=f"made with by=.*till.*consumer has .*{other}"):
            read(by=other)


@pytest.mark.parametrize("place", [0, 50])
def test_a_bad_key_costs_only_its_message(broker, topic, tmp_path, place):
    table, bad = sales(0, 100).drop_columns("shop"), []
    messages = table.to_pylist()
    odd = [{"x": 1, "till": till, "y": 1} for till in ([1], 1.5, {"a": 1}, None)]
    messages[place:place] = [*odd, {"x": 1, "y": 1}]
    broker.send(topic, messages, partition=0)
    consumer = Consumer(
        broker.config(), topic, by="till", stop_at_end=True, on_error=lambda *e: bad.append(e[2])
    )
    with pytest.warns(ss.SketchWarning, match="Dropped"), consumer:
        assert consumer.wait(120)
    assert_grouped(consumer.snapshot(), table, "till")
    counts = consumer.counts()
    assert bad[:3] == [place, place + 1, place + 2]
    assert (counts["n_rows"], counts["n_bad"] + counts["n_dropped"]) == (100, 5)


@pytest.mark.parametrize("option", ["by", "categories"])
def test_a_fraction_does_not_round_the_long_ids_beside_it(broker, topic, read, option):
    ids = [2**60, 2**60 + 1]
    messages = [{"id": ids[n % 2], "x": n} for n in range(100)]
    broker.send(topic, [*messages[:70], {"id": 1.5, "x": 0}, *messages[70:]], partition=0)
    with pytest.warns(ss.SketchWarning, match="offset 70 "):
        held = read(**{option: "id" if option == "by" else {"id": ids}})
    if option == "by":
        assert {key: group.n_rows for key, group in held.items()} == dict.fromkeys(ids, 50)
    else:
        assert ss.finalize.stats(held)["mean"].to_pylist() == pytest.approx([0.5, 0.5, 49.5])


def test_a_misspelt_key_can_be_corrected(broker, topic, read):
    broker.send(topic, sales(0, 40).to_pylist())
    with pytest.warns(ss.SketchWarning), pytest.raises(ss.DataError, match="shops"):
        read(by="shops")
    assert_grouped(read(by="shop", exclude=["till"]), sales(0, 40), "shop")


def test_a_window_of_groups_is_refused():
    with pytest.raises(ss.SketchError, match="by does not go with a window"):
        Consumer({"bootstrap.servers": "127.0.0.1:9"}, "t", by="shop", window=10, step=1)


def test_the_command_saves_groups(broker, topic, tmp_path, capsys):
    broker.send(topic, sales(0, 40).to_pylist())
    line = f"kafka {topic} --bootstrap {broker.address} --by shop,till --stop-at-end"
    with pytest.raises(SystemExit):
        main([*line.split(), "--checkpoint", f"{tmp_path}/state", "-o", f"{tmp_path}/out.sketch"])
    assert "40 rows x 2 columns in 12 groups" in capsys.readouterr().out
    assert_grouped(ss.load(tmp_path / "out.sketch"), sales(0, 40), ["shop", "till"])


@pytest.mark.slow
def test_kills_within_checkpoints_leave_each_group_exact(broker, topic, read, spawn):  # noqa: F811
    by = ["shop", "till"]
    for turn, die_at in enumerate([2, 3, 1, 4]):
        broker.send(topic, sales(200 * turn, 200 * turn + 200).to_pylist())
        doomed = spawn(broker.config(), topic, by=by, checkpoint_interval=0.01, die_at=die_at)
        assert exit_code(doomed) == -9
    assert_grouped(read(by=by), sales(0, 800), by)
