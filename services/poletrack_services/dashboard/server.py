"""The web server, on a thread of its own. It serves bokeh's scripts itself."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from poletrack import ServiceError
from poletrack_services.dashboard.history import History
from poletrack_services.dashboard.page import Page


@contextmanager
def serving(history: History, host: str, port: int, *, is_local: bool) -> Iterator[str]:
    """Serve the page while the block runs, and yield its address. Port 0 is any free one."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server(("" if host == "*" else host, port), family=family)
    except OSError as error:
        raise ServiceError(
            f"cannot listen on {host}:{port}: give another --listen ({error.strerror})"
        ) from None
    listener.setblocking(False)
    port = listener.getsockname()[1]
    # Other sites' pages in the same browser may not open the page's socket.
    name = socket.gethostname() if host in ("*", "0.0.0.0", "::") else host
    origins = (
        [f"{one}:{port}" for one in (name, "localhost") if ":" not in one] if is_local else ["*"]
    )
    settings.resources = "server"
    for library in ("bokeh", "tornado"):
        logging.getLogger(library).setLevel(logging.ERROR)

    def open_page(document: Document) -> None:
        Page(document, history)

    loop = asyncio.new_event_loop()
    stopped = asyncio.Event()

    async def serve() -> None:
        application = Application(FunctionHandler(open_page))
        site = BokehTornado({"/": application}, extra_websocket_origins=origins)
        http = HTTPServer(site)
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
