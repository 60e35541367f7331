"""Serve a Bokeh application to its user alone.

It listens on loopback; its address holds a secret, which keeps out the machine's other users; and
the socket that edits travel on refuses every origin but its own, which keeps out other web pages.
"""

import asyncio
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from dndx.errors import DndxError

_HOST = "127.0.0.1"


@contextmanager
def serving(application: Callable[[Any], None], port: int) -> Iterator[str]:
    """Gives the page's address. It runs on a thread, since a notebook has a loop of its own."""
    try:
        sockets = bind_sockets(port, _HOST)
    except (OSError, OverflowError) as error:
        raise DndxError(
            f"The editor cannot listen on port {port}: {error}. Give another, or none."
        ) from error
    port, prefix = sockets[0].getsockname()[1], f"/{secrets.token_urlsafe(16)}"
    started: Future[Callable[[], object]] = Future()

    async def serve() -> None:
        origins = [f"{host}:{port}" for host in (_HOST, "localhost")]
        site = BokehTornado({"/": application}, prefix=prefix, extra_websocket_origins=origins)
        listener, stop = HTTPServer(site), asyncio.Event()
        listener.add_sockets(sockets)
        server, loop = BaseServer(IOLoop.current(), site, listener), asyncio.get_running_loop()
        server.start()
        started.set_result(lambda: loop.call_soon_threadsafe(stop.set))
        await stop.wait()
        server.stop()
        await listener.close_all_connections()

    def run() -> None:
        try:
            asyncio.run(serve())
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = threading.Thread(target=run, name="mask editor", daemon=True)
    thread.start()
    stop = started.result()
    try:
        yield f"http://{_HOST}:{port}{prefix}/"
    finally:
        stop()
        thread.join()
