"""The page's web server, on its own thread. It serves bokeh's scripts, so it needs no internet."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.routing import Router
from tornado.web import ErrorHandler

from poletrack import ServiceError
from poletrack.core import is_loopback
from poletrack_services.dashboard.history import RecentMessages
from poletrack_services.dashboard.page import Page


class _LoopbackOnly(Router):
    """A router that refuses requests made by other web sites' pages in the user's browser.

    Such a request either has the other site as its Origin header, or uses DNS rebinding and has the
    other site's name as its Host header. So the Host must be a loopback name, and the Origin must
    match it. Any port is accepted, because an SSH tunnel may change the port.
    """

    def __init__(self, site: BokehTornado) -> None:
        self._site = site

    def find_handler(self, request: HTTPServerRequest, **_: Any) -> HTTPMessageDelegate:
        origin = request.headers.get("Origin", f"http://{request.host}")
        if (
            is_loopback(request.host_name.strip("[]"))
            and origin.partition("://")[2] == request.host
        ):
            return self._site.find_handler(request)
        return self._site.get_handler_delegate(request, ErrorHandler, {"status_code": 403})


@contextmanager
def serving(history: RecentMessages, host: str, port: int, *, is_local: bool) -> Iterator[str]:
    """Serve the page while the block runs, and yield its URL. Port 0 picks a free port."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server(("" if host == "*" else host, port), family=family)
    except OSError as error:
        raise ServiceError(
            f"cannot listen on {host}:{port}: give another --listen ({error.strerror})"
        ) from None
    listener.setblocking(False)
    port = listener.getsockname()[1]
    name = socket.gethostname() if host in ("*", "0.0.0.0", "::") else host
    settings.resources = "server"
    for library in ("bokeh", "tornado"):
        logging.getLogger(library).setLevel(logging.ERROR)

    def open_page(document: Document) -> None:
        Page(document, history)

    loop = asyncio.new_event_loop()
    stopped = asyncio.Event()

    async def serve() -> None:
        application = Application(FunctionHandler(open_page))
        site = BokehTornado({"/": application}, extra_websocket_origins=["*"])
        http = HTTPServer(_LoopbackOnly(site) if is_local else site)
        http.add_socket(listener)
        server = BaseServer(IOLoop.current(), site, http)
        server.start()
        await stopped.wait()
        site.stop(wait=False)
        http.stop()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(serve())

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield f"http://{'localhost' if ':' in name else name}:{port}/"
    finally:
        loop.call_soon_threadsafe(stopped.set)
        thread.join()
