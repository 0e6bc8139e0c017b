"""A web server on the loopback address, which can fail as real ones do. It serves as S3 too."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Answer(NamedTuple):
    status: int | None  # None drops the connection
    headers: dict | None = None
    body: bytes = b""


def s3_error(status, code):
    return Answer(status, {}, f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode())


class _Files(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def _answer(self, key):
        server, file = self.server, self.server.root / key
        if not file.is_file():
            return server.unlisted if file.is_dir() else server.absent
        body, wanted = file.read_bytes(), self.headers.get("Range")
        if not (wanted and server.ranges):
            return Answer(200, server.headers, body)
        first, last = wanted.removeprefix("bytes=").split("-")
        part = body[int(first) : int(last) + 1 if last else None] if first else body[-int(last) :]
        return Answer(206, server.headers, part) if part else Answer(416)

    def do_GET(self):
        key = self.path.partition("?")[0].strip("/")
        self.server.requests.append(key)
        status, headers, body = self.server.fault(key) or self._answer(key)
        if status is None:
            return
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET


class _Server(ThreadingHTTPServer):
    request_queue_size = 128
    absent = unlisted = Answer(404)
    ranges = True

    def fault(self, key):
        return None

    def fail(self, ending, answer, times=10**9):
        """Give an answer to the next requests for keys that end so; return a list of those."""
        failed = []

        def fault(key):
            if key.endswith(ending) and len(failed) < times:
                failed.append(key)
                return answer
            return None

        self.fault = fault
        return failed


@contextmanager
def serving(root):
    with _Server(("127.0.0.1", 0), _Files) as server:
        server.root, server.requests, server.headers = root, [], {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
