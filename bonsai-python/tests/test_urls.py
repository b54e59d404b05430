import functools
import http.server
import threading

import pytest

import bonsai_sql

ROWS = 200_000


@pytest.fixture
def server(tmp_path):
    """It cannot send part of a file."""
    (tmp_path / "bucket").mkdir()
    (tmp_path / "bucket" / "t.csv").write_text("id;x\n" + "".join(f"{n};{n},5\n" for n in range(ROWS)))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as served:
        threading.Thread(target=served.serve_forever).start()
        yield f"http://127.0.0.1:{served.server_port}"
        served.shutdown()


def test_a_url_is_a_table(server):
    connection = bonsai_sql.connect()
    connection.register("t", f"{server}/bucket/t.csv")
    assert connection.sql("SELECT count(*), max(x) FROM t").fetchall() == [(ROWS, ROWS - 0.5)]
    with pytest.raises(bonsai_sql.Error, match="there is no file at"):
        connection.register("t", f"{server}/bucket/missing.csv")


def test_a_store_takes_the_variables_that_are_set_when_it_is_first_used(server, monkeypatch):
    connection = bonsai_sql.connect()
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.removeprefix("http://"))
    with pytest.raises(bonsai_sql.Error, match="AWS_ENDPOINT_URL must start with"):
        connection.sql("SELECT * FROM 's3://bucket/t.csv'")
