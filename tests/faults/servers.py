"""An S3 server, a `dask scheduler` and a `dask worker` on loopback, as a site would run them."""

import os
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from tests.faults.commands import started

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@contextmanager
def s3_server():
    """moto's. `requests` lists (access key, method, path); `environment` leads a process there.

    While `is_down` is set it answers nothing, and while `refuse_deletions` is it denies each one.
    """
    from moto.server import create_backend_app
    from werkzeug.serving import WSGIRequestHandler, make_server

    application, requests = create_backend_app("s3"), []
    is_down, refuse_deletions = threading.Event(), threading.Event()

    def recorded(request, respond):
        key = re.search(r"Credential=(\w+)", request["HTTP_AUTHORIZATION"])[1]
        requests.append((key, request["REQUEST_METHOD"], request["PATH_INFO"]))
        if is_down.is_set():
            respond("502 Bad Gateway", [])
            return []
        if refuse_deletions.is_set() and request["QUERY_STRING"].startswith("delete"):
            request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
            respond("200 OK", [])
            return [b"<DeleteResult><Error><Code>AccessDenied</Code></Error></DeleteResult>"]
        return application(request, respond)

    class Quiet(WSGIRequestHandler):
        def log(self, *args):
            pass

    server = make_server("127.0.0.1", 0, recorded, threaded=True, request_handler=Quiet)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    environment = {
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "client",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    try:
        yield SimpleNamespace(
            requests=requests,
            environment=environment,
            is_down=is_down,
            refuse_deletions=refuse_deletions,
        )
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def web_server(folder, *, index_pages=False):
    """`requests` lists the paths that were fetched. A path with "secret" in it is forbidden."""
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            requests.append(self.path)
            return self.send_error(403) if "secret" in self.path else super().send_head()

        def list_directory(self, path):
            return super().list_directory(path) if index_pages else self.send_error(404)

        def log_message(self, *args):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 256

    with Server(("127.0.0.1", 0), partial(Handler, directory=str(folder))) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", requests=requests)
        finally:
            server.shutdown()


@contextmanager
def dask_scheduler():
    """Gives its address."""
    with started("dask", "scheduler", *LOOPBACK, "--port", 0) as process:
        line = next(line for line in process.stderr if "Scheduler at" in line)
        # Its log must be read, or it would stop once the pipe is full.
        threading.Thread(target=process.stderr.read, daemon=True).start()
        yield SimpleNamespace(address=line.split()[-1], process=process)


@contextmanager
def dask_worker(scheduler, folder, **environment):
    """One thread, with `folder` as its working folder."""
    folder.mkdir()
    options = ("--nthreads", 1, "--no-nanny", "--local-directory", folder)
    with (
        (folder / "log").open("w") as log,
        started(
            "dask", "worker", scheduler, *LOOPBACK, *options, log=log, cwd=folder, **environment
        ),
    ):
        yield
