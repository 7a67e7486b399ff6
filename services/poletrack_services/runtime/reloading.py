"""Reloading the config of a running service, with a fallback to the old config."""

import logging
from collections.abc import Callable

from poletrack import PoletrackError
from poletrack.core.settings import Config
from poletrack_services.runtime.checks import check_reload
from poletrack_services.runtime.process import ALWAYS
from poletrack_services.stages import Role

log = logging.getLogger(__name__)

Restart = Callable[[Config, set[str]], None]
"""A function that stops the stages with the given roles, and starts them with the given config."""

_EVERY_ROLE = {role.value for role in Role}
_ROLES = {
    **dict.fromkeys(("ingest", "key", "clients", "log_level"), _EVERY_ROLE),
    **{key: {"publish"} for key in ("notify", "retain_age", "retain_size", "publish", "metrics")},
    **{key: {"sources", "publish"} for key in ("gnuradio", "mqtt")},
    "workers": {"solve"},
    "archive": _EVERY_ROLE,
}
"""The stages to restart when a config key changes.

Any key that is not listed restarts ingest and publish, while the other stages wait for them.
"""


def reload(old: Config, load: Callable[[], Config], restart: Restart) -> Config:
    """Load a new config and restart the stages that it affects. Return the config now in use.

    If the new config is invalid or fails to start, log the error and go back to `old`.
    """
    roles: set[str] = set()
    try:
        check_reload(new := load())
        changed = [key for key in Config.model_fields if getattr(new, key) != getattr(old, key)]
        roles = roles.union(*(_ROLES.get(key, {"ingest", "publish"}) for key in changed))
        restart(new, roles)
    except PoletrackError as error:
        log.error("refused the new config, and kept the old one: %s", error, extra=ALWAYS)
        restart(old, roles)
        return old
    what = ", ".join(changed) or "nothing"
    log.warning("reloaded the config, with changes to %s", what, extra=ALWAYS)
    return new
