import hashlib
import http.server
import threading

import pytest
from support import PHYTOPLANKTON, ROOT, needs_r_data

from rmbc.io.files import UserError
from rmbc.study import phytoplankton
from rmbc.study.analysis.io import read_csv
from rmbc.study.config.load import load_study

CONTENT = b"plankton" * 1000
SHA256 = hashlib.sha256(CONTENT).hexdigest()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/silent":
            self.rfile.read(1)  # until the client gives up
            return
        self.send_response(404 if self.path == "/absent" else 200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"/cut": CONTENT[:100], "/other": CONTENT.upper()}.get(self.path, CONTENT))


@pytest.fixture
def address(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_download(address, tmp_path):
    phytoplankton.download(tmp_path / "data", f"{address}/good", SHA256)
    assert (tmp_path / "data").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("path", "cause"),
    [("other", "SHA-256"), ("cut", "IncompleteRead"), ("absent", "404"), ("silent", "timed out")],
)
def test_a_bad_download_leaves_nothing_and_says_what_to_do(address, tmp_path, path, cause):
    with pytest.raises(UserError, match=f"{cause}.*--config phytoplankton=PATH"):
        phytoplankton.download(tmp_path / "data", f"{address}/{path}", SHA256, timeout=2)
    assert not list(tmp_path.iterdir())


def test_a_supplied_file_is_checked_too(tmp_path):
    (tmp_path / "data").write_bytes(CONTENT)
    with pytest.raises(UserError, match="SHA-256"):
        phytoplankton.read_data(tmp_path / "data")


@needs_r_data
def test_table_4(tmp_path):
    phytoplankton.run(load_study(ROOT, {"outdir": str(tmp_path)}), PHYTOPLANKTON)
    ours = read_csv(tmp_path / "phytoplankton" / "measures.csv")[:4]
    assert list(ours["heading"]) == ["RMBC", "tclust", "mclust", "otrimle"]
    assert list(ours["mcr"].round(2)) == [6.33, 7.67, 18.67, 7.67]
    assert list(ours["sensitivity"].round(2)) == [74.67, 0, 0, 0]
    assert phytoplankton.is_current(load_study(ROOT, {"outdir": str(tmp_path)}))
    changed = {"outdir": str(tmp_path), "methods": {"RMBC": {"params": {"tol": 1}}}}
    assert not phytoplankton.is_current(load_study(ROOT, changed))
    # The KLD of R's fits, with a million draws.
    assert list(ours["kld"]) == pytest.approx([0.285, 2.715, 0.565, 2.097], abs=0.03)
