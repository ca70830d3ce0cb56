import numpy as np
import pytest
from fastapi.testclient import TestClient

import streamsketch as ss
from examples.service.app import create_app
from streamsketch._cli import main
from tests.sketch.live.landing import assert_holds, parquet, rows, until


def test_the_example_service_runs_on_a_follower(folder, tmp_path):
    follower = ss.Follower(folder, checkpoint=tmp_path / "state", interval=0.02)
    with TestClient(create_app(follower)) as client:
        assert client.get("/pca").status_code == 503
        (folder / "a.parquet").write_bytes(parquet(0, 50))
        until(lambda: client.get("/status").json()["n_rows"] == 50)
        fit = client.get("/regression?target=y").json()
    assert fit["coef"] == pytest.approx(np.polyfit(*map(np.array, rows(0, 50).columns), 1)[:1])
    assert_holds(ss.load(tmp_path / "state"), 0, 50)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("landing --interval 1", "--interval needs --follow"),
        ("landing --follow --passes 2", "--passes"),
        ("old.sketch landing --follow", "name it as --output"),
        ("landing --follow --checkpoint old.sketch --rank 4", "--rank 3"),
        ("- --follow", "takes the path"),
    ],
)
def test_the_command_refuses_what_it_cannot_follow(folder, monkeypatch, capsys, line, message):
    monkeypatch.chdir(folder.parent)
    ss.ingest(rows(0, 5), rank=3).save("old.sketch")
    with pytest.raises(SystemExit) as exit:
        main(["sketch", "-o", "out.sketch", *line.split()])
    assert exit.value.code == 1
    assert message in capsys.readouterr().err
