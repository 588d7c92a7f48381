"""`fetch` against a loopback server that follows Dataverse's API guide."""

import hashlib
import io
import json
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import PurePosixPath
from urllib.parse import urlsplit

import pytest
from commands import run

import nuflare
from nuflare.releases import download
from nuflare.releases.server import ATTEMPTS


class Dataverse(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def listing(self):
        entries = []
        for number, (name, content) in enumerate(self.server.files.items()):
            path, digest = PurePosixPath(name), hashlib.md5(content).hexdigest()
            file = {"id": number, "filename": f"{path.stem}.tab", "filesize": len(content) + 9}
            file |= {"originalFileName": path.name, "originalFileFormat": "text/csv", "originalFileSize": len(content)}
            file |= {"checksum": {"type": "MD5", "value": digest}}
            entries.append({"label": file["filename"], "directoryLabel": str(path.parent), "dataFile": file})
        return json.dumps({"status": "OK", "data": entries}).encode()

    def bundle(self):
        stream, manifest = io.BytesIO(), ""
        with zipfile.ZipFile(stream, "w") as archive:
            for number, (name, content) in enumerate(self.server.files.items()):
                if number < self.server.bundled:
                    archive.writestr(name, content)
                    manifest += f"{name} (text/csv) {len(content)} bytes.\r\n"
                else:
                    manifest += f"{name} skipped because the total size of the download bundle exceeded the limit.\r\n"
            archive.writestr("MANIFEST.TXT", manifest)
        return stream.getvalue()

    def refuse(self, status, headers, body):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        server.asked.append(url.path)
        fault = server.faults.pop(0) if server.faults else None
        if not self.headers["User-Agent"].startswith("nuflare/"):
            return self.send_error(403)
        if isinstance(fault, int):
            return self.send_error(fault)
        if isinstance(fault, tuple):
            return self.refuse(*fault)
        if url.path.endswith("/files"):
            body = self.listing()
        elif "format=original" not in url.query and not url.path.endswith(".zip"):
            body = b'"the .tab copy"'
        elif "/datafile/" in url.path:
            body = list(server.files.values())[int(url.path.rpartition("/")[2])]
        else:
            body = self.bundle()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[: len(body) // 2], "spoilt": body[::-1], None: body}[fault])


@pytest.fixture
def server(release, tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Dataverse) as server:
        server.files = {str(path.relative_to(release)): path.read_bytes() for path in sorted(release.glob("*/IC79*"))}
        server.bundled, server.faults, server.asked = 99, [], []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("NUFLARE_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("NUFLARE_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("nuflare.releases.server.FIRST_WAIT", 0)
        yield server
        server.shutdown()


def assert_whole(folder, server):
    assert {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("*/*")} == server.files


def test_a_release_by_name_is_downloaded_once(server):
    assert nuflare.open_dataset("icetracks-dr1").n_events == nuflare.open_dataset("icetracks-dr1").n_events == 8000
    assert len(server.asked) == 2


def test_a_bundle_cut_short_is_completed(server, tmp_path):
    server.bundled = 1
    assert "cut the bundle short" in run("fetch", "icetracks-dr2", "--out", tmp_path / "dr2").stderr
    assert_whole(tmp_path / "dr2", server)


@pytest.mark.parametrize("faults", [[503, "cut"], [None, "cut", 500, "spoilt"], [None, 403, "spoilt", "cut", 429]])
def test_faults_are_retried(server, faults):
    server.faults = list(faults)
    assert_whole(nuflare.fetch("icetracks-dr1"), server)


def test_a_failure_leaves_no_release_and_says_what_to_do(server):
    server.bundled, server.faults = 2, [None, None, *["spoilt"] * ATTEMPTS]
    with pytest.raises(nuflare.InputError, match=r"by hand from https://doi.org/10.7910/DVN/VKL316"):
        nuflare.fetch("icetracks-dr1")
    assert not download.release_folder("icetracks-dr1").exists()
    server.asked.clear()
    assert_whole(nuflare.fetch("icetracks-dr1"), server)
    assert len(server.asked) == 3  # the list, and the two files that were missing


def test_a_plain_zip(server):
    server.faults = ["cut", "spoilt"]
    assert nuflare.open_dataset(nuflare.fetch("txs2018")).n_events == 8000


def test_a_short_bundle_downloaded_by_hand_is_recognised(server, tmp_path):
    server.bundled = 3
    with pytest.raises(nuflare.InputError, match=r"lacks uptime/IC79_exp.*cut the download short"):
        nuflare.open_dataset(nuflare.fetch("txs2018") / "txs2018.zip")


def test_retry_after_is_honoured(server, monkeypatch):
    waits = []
    monkeypatch.setattr("nuflare.releases.server.time.sleep", waits.append)
    server.faults = [(429, {"Retry-After": "17"}, b"")]
    assert_whole(nuflare.fetch("icetracks-dr1"), server)
    assert waits == [17]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((404, {}, b'{"status": "ERROR", "message": "Version 2.0 not found"}'), "404.*Version 2.0 not found"),
        ((202, {}, b""), "202.*firewall"),
        ((503, {"Retry-After": "7200"}, b"<p>Down for maintenance</p>"), "Down for maintenance.*120 minutes"),
    ],
)
def test_a_refusal_is_passed_on(server, answer, message):
    server.faults = [answer] * ATTEMPTS
    with pytest.raises(nuflare.InputError, match=message):
        nuflare.fetch("icetracks-dr1")


def test_the_version_is_in_the_request_the_cache_and_the_result(server):
    latest, first = nuflare.fetch("icetracks-dr2"), nuflare.fetch("icetracks-dr2", version="1.0")
    assert (latest.name, first.name) == ("icetracks-dr2-2.0", "icetracks-dr2-1.0")
    assert [path.split("/versions/")[1][:3] for path in server.asked] == ["2.0", "2.0", "1.0", "1.0"]
    fit = nuflare.FlareSearch(nuflare.open_dataset("icetracks-dr2@1.0"), "TXS 0506+056").fit(intervals=False)
    assert fit.settings["release_version"] == "1.0"
