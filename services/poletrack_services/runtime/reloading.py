"""Taking a new config into a running service, or keeping the old one."""

import logging
from collections.abc import Callable

from poletrack import PoletrackError
from poletrack.core.settings import Config
from poletrack_services.runtime.checks import check_reload
from poletrack_services.runtime.process import ALWAYS
from poletrack_services.stages import Role

log = logging.getLogger(__name__)

Restart = Callable[[Config, set[str]], None]
"""Stops the stages of some roles, and starts them on a config."""

_EVERY_ROLE = {role.value for role in Role}
_ROLES = {
    **dict.fromkeys(("ingest", "key", "clients", "log_level"), _EVERY_ROLE),
    **{key: {"publish"} for key in ("notify", "retain_age", "retain_size", "publish", "metrics")},
    **{key: {"sources", "publish"} for key in ("gnuradio", "mqtt")},
    "workers": {"solve"},
    "archive": _EVERY_ROLE,
}
"""Those that a key matters to, if not just ingest and publish. The others wait for those two."""


def reload(old: Config, load: Callable[[], Config], restart: Restart) -> Config:
    """Return the config that runs afterwards."""
    roles: set[str] = set()
    try:
        check_reload(new := load())
        changed = [key for key in Config.model_fields if getattr(new, key) != getattr(old, key)]
        roles = roles.union(*(_ROLES.get(key, {"ingest", "publish"}) for key in changed))
        restart(new, roles)
    except PoletrackError as error:
        log.error("refused the new config, and the old one runs on: %s", error, extra=ALWAYS)
        restart(old, roles)
        return old
    what = ", ".join(changed) or "nothing"
    log.warning("reloaded the config, with changes to %s", what, extra=ALWAYS)
    return new
