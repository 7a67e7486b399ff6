"""Delivering one alarm, to a webhook or an MQTT topic. A failure raises `OSError`."""

import base64
import time
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.parse import unquote, urlsplit

from poletrack.core import is_loopback, split_host_port
from poletrack.core.settings import Notify
from poletrack_services.runtime.broker import new_client

_TIMEOUT = 10.0


def open_target(settings: Notify) -> "Webhook | Topic":
    return Webhook(settings.url) if settings.url else Topic(settings)


class Webhook:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        self.name = f"{parts.scheme}://{host}"
        """For the log. The rest of the address may be a secret."""
        self._url = parts._replace(netloc=host).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "poletrack"}
        if login:
            secret = base64.b64encode(unquote(login).encode()).decode()
            self._headers["Authorization"] = f"Basic {secret}"
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname or "") else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def deliver(self, body: bytes) -> None:
        try:
            request = urllib.request.Request(self._url, body, self._headers)
            self._opener.open(request, timeout=_TIMEOUT).close()
        except urllib.error.HTTPError as error:
            error.close()
            raise
        except (HTTPException, ValueError) as error:
            raise OSError(f"its answer is no HTTP ({type(error).__name__})") from None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST becomes a GET without its body, and would seem to have arrived."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Topic:
    def __init__(self, settings: Notify) -> None:
        self.name = f"{settings.topic} on {settings.broker}"
        self._settings = settings
        new_client(settings)  # A bad login is refused now.

    def deliver(self, body: bytes) -> None:
        """With QoS 1, on a connection of its own: alarms are rare."""
        client, deadline = new_client(self._settings), time.monotonic() + _TIMEOUT
        refusals = []
        client.on_connect = lambda *event: (
            refusals.append(event[3]) if event[3].is_failure else None
        )
        try:
            client.connect(*split_host_port(self._settings.broker or ""))
            sent = client.publish(self._settings.topic or "", body, qos=1)
            while not sent.is_published():
                if client.loop(0.2) or time.monotonic() > deadline:
                    raise OSError(str(refusals[0]) if refusals else "the broker does not answer")
        except (RuntimeError, ValueError) as error:
            raise OSError(error) from None
        finally:
            client.disconnect()
