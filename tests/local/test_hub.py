"""Getting a GGUF file, with the hub's real client and a hub on loopback."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FILES = ["README.md", "m-Q4_K_M.gguf", "m-Q8_0.gguf"]
PROGRAM = """
import sys
from pacer_graph import PacerError
from pacer_graph.apps.local.weights import gguf_file
for name in sys.argv[1:]:
    try:
        print(gguf_file(name, print).read_text())
    except PacerError as error:
        print(error)
"""


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        name = self.path.rpartition("/")[2]
        listing = [{"type": "file", "path": file, "size": 1, "oid": "0"} for file in FILES]
        body = (json.dumps(listing) if "/tree/" in self.path else f"GGUF {name}").encode()
        self.send_response(200 if "owner/repo/" in self.path else 404)
        for header in [
            ("Content-Length", len(body)),
            ("ETag", f'"{hashlib.sha256(body).hexdigest()}"'),
            ("X-Repo-Commit", "0" * 40),
        ]:
            self.send_header(*header)
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())


def test_a_gguf_is_named_by_file_or_by_quantisation(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever).start()
        environment = {**os.environ, "HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path)}
        names = ["owner/repo/m-Q4_K_M.gguf", "owner/repo:q8_0", "owner/repo", "owner/absent"]
        done = subprocess.run([sys.executable, "-c", PROGRAM, *names], env=environment, capture_output=True, text=True)
        hub.shutdown()
    offline = subprocess.run(
        [sys.executable, "-c", PROGRAM, *names[:2]],
        env={**environment, "HF_HUB_OFFLINE": "1"},
        capture_output=True,
        text=True,
    )
    assert offline.stdout.splitlines() == done.stdout.splitlines()[:2]
    by_file, by_quantisation, ambiguous, absent = done.stdout.splitlines()
    assert (by_file, by_quantisation) == ("GGUF m-Q4_K_M.gguf", "GGUF m-Q8_0.gguf")
    assert "It has: m-Q4_K_M.gguf, m-Q8_0.gguf" in ambiguous
    assert absent.startswith("Could not get owner/absent from the Hugging Face hub")
