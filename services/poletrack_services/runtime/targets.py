"""Delivery of one alarm to a target: a webhook, an MQTT topic, or a service that Apprise supports.

A failed delivery raises `OSError`, with a message that contains no secret.
"""

import base64
import hashlib
import json
import logging
import re
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Iterable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from importlib.util import find_spec
from typing import Any
from urllib.parse import unquote, urlsplit

from poletrack import PoletrackError, SettingsError
from poletrack.core import is_loopback, printable, split_host_port
from poletrack.core.settings import Notify
from poletrack_services.runtime.broker import new_client, take_turn
from poletrack_services.runtime.process import ALWAYS

log = logging.getLogger(__name__)

_TIMEOUT = 10.0
"""The time-out, in seconds, of an attempt to deliver to a webhook or an MQTT broker."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 15.0
"""The first and the maximum pause between attempts, in seconds. The pause doubles each time.

With `_TIMEOUT`, a target that is down is thus retried at least every 25 s.
"""

_WORTH_RETRYING = (408, 425, 429)
"""The HTTP statuses from 300 to 499 that are temporary, so that the delivery is retried.

They are Request Timeout, Too Early and Too Many Requests. Any other status in that range is a
permanent refusal.
"""

_LONGEST_WAIT = 3600.0
"""The maximum ``Retry-After`` that is obeyed, in seconds, since all later alarms wait too."""

_APPRISE_LOG = threading.Lock()
"""A lock that lets only one Apprise delivery run at a time, because all share one logger."""


class RefusedError(OSError):
    """The target has permanently refused this alarm, so a retry would not help."""


class BusyError(OSError):
    """The target has asked, with ``Retry-After``, for a pause of `seconds` before a retry."""

    def __init__(self, reason: str, seconds: float) -> None:
        super().__init__(f"{reason}, and asks for a pause of {seconds:.0f} s")
        self.seconds = seconds


def open_target(settings: Notify) -> "Webhook | Service | Topic":
    if (url := settings.address()) is None:
        return Topic(settings)
    return Webhook(url) if url.lower().startswith(("http://", "https://")) else Service(url)


def distinct_targets(targets: Iterable[Notify]) -> dict[str, Notify]:
    """Return the destinations of notifications, keyed by a hash of their addresses.

    Entries with the same address are merged into one, which gets every kind of event that any of
    them asks for.
    """
    found: dict[str, Notify] = {}
    for target in targets:
        place = repr((target.address(), target.broker, target.topic))
        first = found.get(key := hashlib.sha256(place.encode()).hexdigest(), target)
        found[key] = first.model_copy(update={"kinds": (*first.kinds, *target.kinds)})
    return found


def deliver_patiently(
    target: "Webhook | Service | Topic", body: bytes, stop: threading.Event | None = None
) -> str | None:
    """Deliver an alarm, retrying until the target accepts it or permanently refuses it.

    Return "" if it was delivered, the reason if it was refused, or None if `stop` was set first.
    """
    stop, pause = stop or threading.Event(), _FIRST_PAUSE
    while not stop.is_set():
        try:
            target.deliver(body)
        except RefusedError as error:
            text = json.loads(body)["text"]
            log.error(
                "the alarm %r will not be sent again to %s, which refuses it (%s): check that "
                "target's address and login, and pass this alarm on yourself",
                text,
                target.name,
                error,
                extra=ALWAYS,
            )
            return f"{target.name}: {error}"
        except (OSError, PoletrackError) as error:
            log.warning("cannot notify %s, and will try again: %s", target.name, error)
            stop.wait(max(pause, error.seconds if isinstance(error, BusyError) else 0))
            pause = min(2 * pause, _LONGEST_PAUSE)
        else:
            return ""
    return None


def _failure(status: int, reason: str, retry_after: str = "") -> OSError:
    if 300 <= status < 500 and status not in _WORTH_RETRYING:
        return RefusedError(reason)
    with suppress(ValueError, TypeError, OverflowError):
        is_date = not retry_after.strip().isdigit()
        due = parsedate_to_datetime(retry_after).timestamp() - time.time() if is_date else None
        seconds = int(retry_after) if due is None else due
        return BusyError(reason, min(max(seconds, 0), _LONGEST_WAIT))
    return OSError(reason)


class Webhook:
    """A target that receives each alarm as JSON in an HTTP POST."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        self.name = f"{parts.scheme}://{host}"
        """The scheme and host, for the log. The rest of the URL may contain a secret."""
        self._url = parts._replace(netloc=host).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "poletrack"}
        words = re.split("[/:?&= ]", f"{login}/{parts.path}/{parts.query}")
        self._secrets = {*words, *map(unquote, words)} - {""}
        if login:
            self._secrets.add(secret := base64.b64encode(unquote(login).encode()).decode())
            self._headers["Authorization"] = f"Basic {secret}"
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname or "") else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def deliver(self, body: bytes) -> None:
        try:
            request = urllib.request.Request(self._url, body, self._headers)
            self._opener.open(request, timeout=_TIMEOUT).close()
        except urllib.error.HTTPError as error:
            with error:
                reason = f"it answers {error.code} {self._explanation(error)}"
            raise _failure(error.code, reason, error.headers.get("Retry-After", "")) from None
        except (HTTPException, ValueError) as error:
            raise OSError(f"its answer is not valid HTTP ({type(error).__name__})") from None

    def _explanation(self, answer: urllib.error.HTTPError) -> str:
        """Return the start of an error response's text, with the secret parts of the URL masked."""
        text = str(answer.reason)
        with suppress(OSError, HTTPException):
            text = " ".join([text, *answer.read(4096).decode(errors="replace").split()])
        for secret in sorted(self._secrets, key=len, reverse=True):
            edge = r"\b" * (len(secret) < 4)
            text = re.sub(f"{edge}{re.escape(secret)}{edge}", "…", text)
        return printable(text[:200])


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A handler that refuses to follow HTTP redirects.

    A redirected POST becomes a GET without its body, so a lost alarm would seem delivered.
    """

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Service:
    """A target that is a chat, mail or paging service, addressed by an Apprise URL."""

    def __init__(self, url: str) -> None:
        self.name = f"{url.partition('://')[0]}://…"
        if find_spec("apprise") is None:
            raise SettingsError(f"{self.name} needs an extra: pip install 'poletrack[notify]'")
        import apprise

        self._log = logging.getLogger("apprise")  # Its lines may quote the address.
        self._log.propagate = False
        self._log.setLevel(logging.WARNING)
        if (service := apprise.Apprise.instantiate(url)) is None:
            raise SettingsError(
                f"Apprise does not accept the 'url' {self.name} of a [[notify]]: see its "
                "documentation for the form that this service takes"
            )
        self._services = apprise.Apprise(service)

    def deliver(self, body: bytes) -> None:
        alarm, statuses = json.loads(body), _Statuses()
        kind = "success" if alarm["kind"] == "resumed" else "warning"
        with _APPRISE_LOG:
            self._log.addHandler(statuses)
            try:
                title = f"poletrack: {alarm['kind']}"
                is_sent = self._services.notify(alarm["text"], title, kind, body_format="text")
            finally:
                self._log.removeHandler(statuses)
        if not is_sent:
            status = statuses.last
            raise _failure(status, f"it answers {status}" if status else "it cannot be reached")


class _Statuses(logging.Handler):
    """A log handler that extracts the HTTP status of a failure, which Apprise only logs."""

    def __init__(self) -> None:
        super().__init__()
        self.last = 0

    def emit(self, record: logging.LogRecord) -> None:
        if found := re.search(r"error=(\d{3})\b", record.getMessage()):
            self.last = int(found[1])


class Topic:
    """A target that is a topic on an MQTT broker."""

    def __init__(self, settings: Notify) -> None:
        self.name = f"{settings.topic} on {settings.broker}"
        self._settings = settings
        new_client(settings)  # Raise an error at once if the login settings are unusable.

    def deliver(self, body: bytes) -> None:
        """Publish an alarm with MQTT 5, or with 3.1.1 if the broker does not support version 5.

        Version 5 is preferred because an older broker acknowledges even a message that it denies.
        """
        if not (self._publish(body, is_5=True) or self._publish(body, is_5=False)):
            raise OSError("the broker closes the connection: check 'tls' and the port")

    def _publish(self, body: bytes, *, is_5: bool) -> bool:
        """Publish `body` with QoS 1 on a new connection, by MQTT 5 if `is_5` and else by 3.1.1.

        Return False if the broker does not accept that version of the protocol.
        """
        client, deadline = new_client(self._settings, is_5=is_5), time.monotonic() + _TIMEOUT
        answers: list[Any] = []  # the reason codes, of the connection and then of the message
        client.on_connect = client.on_publish = lambda *event: answers.append(event[3])
        try:
            client.connect(*split_host_port(self._settings.broker or ""))
            client.publish(self._settings.topic or "", body, qos=1)
            while len(answers) < 2 and take_turn(client, 0.2):
                if time.monotonic() > deadline:
                    raise OSError("the broker does not answer")
        except (RuntimeError, ValueError) as error:
            raise OSError(error) from None
        finally:
            client.disconnect()
        if not answers or answers[0] == "Unsupported protocol version":
            return False
        if answers[-1].is_failure or len(answers) < 2:
            cause = answers[-1] if answers[-1].is_failure else "it hung up"
            raise OSError(
                f"the broker did not accept the alarm ({cause}): check the login and its rights"
            )
        return True
