"""Downloads, from a server on the loopback address."""

import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from clipopt.datasets import DownloadError, fetch_libsvm

BODY = b"+1 1:2\n-1 2:3\n" * 135


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        behaviour = self.path.split("/")[1]
        if behaviour == "silent":
            self.server.finished.wait(5)
            return
        self.send_response(404 if behaviour == "missing" else 200)
        if behaviour in ("good", "cut"):
            self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        bodies = {"good": BODY, "page": b"<html>Sign in</html>"}
        self.wfile.write(bodies.get(behaviour, BODY[:140]))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.finished = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_a_set_is_downloaded_once_with_a_progress_bar(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CLIPOPT_DATA", str(tmp_path / "new"))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for _ in range(2):
        features, labels = fetch_libsvm("heart", base_url=f"{server.url}/good")
    assert (features.shape, labels[:2].tolist()) == ((270, 2), [1, -1])
    assert server.requests == ["/good/heart"]
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [BODY]
    assert "heart: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("cut", "cut off after 140 of 1890 bytes"),
        ("cut-with-no-length", "20 rows where 270"),
        ("page", "not LIBSVM data"),
        ("missing", "404"),
        ("silent", "timed out"),
    ],
)
def test_a_failure_leaves_nothing_and_says_what_to_do(server, tmp_path, behaviour, cause):
    url, timeout = f"{server.url}/{behaviour}", 0.2 if behaviour == "silent" else 10
    with pytest.raises(DownloadError, match=cause) as caught:
        fetch_libsvm("heart", cache_dir=tmp_path, base_url=url, timeout=timeout)
    assert f"download {url}/heart yourself and save it as {tmp_path / 'heart'}" in str(caught.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_BYTES", 1000, "larger than the limit of 1000"), ("TIMEOUTS_IN_ALL", -1, "timed out")],
)
def test_a_transfer_past_a_limit_is_given_up(server, tmp_path, monkeypatch, limit, value, cause):
    monkeypatch.setattr(f"clipopt.datasets._fetch.{limit}", value)
    with pytest.raises(DownloadError, match=cause):
        fetch_libsvm("heart", cache_dir=tmp_path, base_url=f"{server.url}/good")
    assert not list(tmp_path.iterdir())


def test_with_no_server_it_says_where_to_put_the_file(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(DownloadError, match="save it as"):
        fetch_libsvm("heart", cache_dir=tmp_path, base_url=server.url)


def test_an_unknown_name_lists_the_known(server, tmp_path):
    with pytest.raises(ValueError, match="'heart', 'diabetes'"):
        fetch_libsvm("../heart", cache_dir=tmp_path, base_url=server.url)
