"""A server on loopback that stands for Hugging Face and GitHub, and the clients pointed at it."""

import contextlib
import hashlib
import http.server
import json
import os
import threading
import time
import urllib.parse

import huggingface_hub.constants

from jaxsep.checkpoints import download
from tests.checkpoints.helpers import PLAIN

DATA = PLAIN.read_bytes()
SHA256 = hashlib.sha256(DATA).hexdigest()
BLOCK = 1000


class Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        server, path = self.server, urllib.parse.unquote(urllib.parse.urlsplit(self.path).path)
        server.requests.append(self.headers)
        server.before_answer()
        body = server.files.get(name := path.rpartition("/")[2])
        is_allowed = not server.token or self.headers["Authorization"] == f"Bearer {server.token}"
        if path.startswith("/storage/"):
            self.send_file(body)
        elif "/resolve/" in path and not is_allowed:
            self.answer(401)
        elif path.startswith("/api/models/") and server.card:
            siblings = [{"rfilename": server.folder + file} for file in server.files]
            info = {"id": "owner/repo", "siblings": siblings, "cardData": server.card}
            self.answer(200, json.dumps(info).encode())
        elif body is None:
            self.answer(404)
        else:  # Both real hosts redirect.
            server.asked += [path] if self.command == "GET" else []
            linked = {"X-Linked-Etag": hashlib.sha256(body).hexdigest(), "X-Linked-Size": len(body)}
            self.answer(302, Location=f"/storage/{urllib.parse.quote(name)}", **linked)

    def send_file(self, body):
        """Each fault is used once: a status, "corrupt", "whole" or ("cut", bytes)."""
        fault = self.server.faults.pop(0) if self.server.faults else None
        asked = None if fault == "whole" else self.headers["Range"]
        start = int(asked.removeprefix("bytes=").rstrip("-")) if asked else 0
        if isinstance(fault, int) or start >= len(body):
            self.answer(fault or 416, **{"Retry-After": self.server.retry_after})
            return
        part = body[::-1] if fault == "corrupt" else body[start:]
        headers = {"Content-Length": len(part)}
        if asked:
            headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
        part = part[: fault[1]] if isinstance(fault, tuple) else part
        self.server.sent.append(len(part))
        self.answer(206 if asked else 200, part, **headers)

    def answer(self, status, body=b"", **headers):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.files, self.folder, self.card = {}, "", {"license": "mit"}
        self.faults, self.token, self.retry_after = [], None, 7
        self.requests, self.asked, self.sent, self.waits = [], [], [], []
        self.before_answer, self.closing = lambda: None, threading.Event()


@contextlib.contextmanager
def hosts_on_loopback(monkeypatch, folder):
    """The clients' pauses are not taken, but noted in the server's `waits`."""
    server = Server()
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith(("HF_", "HUGGING_FACE")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HF_ENDPOINT", server.address + "/")
    monkeypatch.setenv("JAXSEP_CACHE", str(folder / "cache"))
    for name, value in {
        "ENDPOINT": server.address,
        "HUGGINGFACE_CO_URL_TEMPLATE": server.address + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_TELEMETRY": True,
        "HF_HUB_CACHE": str(folder / "hub"),
        "HF_TOKEN_PATH": str(folder / "token"),
        "DOWNLOAD_CHUNK_SIZE": BLOCK,
    }.items():
        monkeypatch.setattr(huggingface_hub.constants, name, value)
    monkeypatch.setattr(download, "BLOCK_BYTES", BLOCK)
    monkeypatch.setattr(time, "sleep", server.waits.append)
    huggingface_hub.close_session()  # Its client has read the proxy variables.
    thread = threading.Thread(target=server.serve_forever, args=(0.005,))
    thread.start()
    try:
        yield server
    finally:
        server.closing.set()
        server.shutdown()
        thread.join()
        server.server_close()
        huggingface_hub.close_session()
