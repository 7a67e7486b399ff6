"""Validation of a sender's request to open a stream: its settings, its name and its start time."""

from dataclasses import replace
from typing import NamedTuple

from poletrack import InputError, SettingsError
from poletrack.client.protocol import wire
from poletrack.core import check_channel_names, check_stream_name
from poletrack.core.settings import Config, Plan, Stream

_MAX_TOKEN = 100


def requested_plan(message: wire.Message, config: Config) -> Plan:
    """Return the analysis settings, resolved for the stream that `message` asks to open.

    Raise a `Refusal` if the request is invalid, or if the settings do not suit the stream.
    """
    rate, start, token = message.number("rate"), message.number("start", 0), message.text("token")
    if rate <= 0 or not 0 < len(token) <= _MAX_TOKEN:
        raise wire.Refusal(
            "malformed",
            "to open a stream, give a positive rate and a 'token' of 1 to 100 characters",
        )
    name, is_complex = message.text("stream"), message.flag("complex")
    try:
        stream = Stream(check_stream_name(name), rate, start, is_complex)
        if (channels := message.header.get("channels")) is not None:
            stream = replace(stream, channels=check_channel_names(channels))
        return plan_for(stream, config)
    except (InputError, SettingsError, OverflowError) as error:
        raise wire.Refusal("settings", str(error)) from None


def plan_for(stream: Stream, config: Config) -> Plan:
    """Return the config's analysis settings, resolved for `stream`, or raise `SettingsError`."""
    analysis = config.for_stream(stream.name)
    if stream.channels and not analysis.joint:
        raise SettingsError(
            "this service takes one channel for this stream: set `joint` in its config, or open "
            "a stream for each channel"
        )
    return Plan(stream, analysis)


class Predecessor(NamedTuple):
    """The previous stream that had the name which a sender asks for."""

    reached: float
    """The time, in seconds on the previous stream's clock, at which its last window starts."""
    age: float
    """The seconds that have passed since the previous stream's last samples arrived."""

    def clock_after(self, plan: Plan, message: wire.Message) -> tuple[float, bool]:
        """Return the start time of the stream that `message` opens, and whether time goes back.

        Raise a `Refusal` if the new stream would overlap the previous one, unless the message asks
        to append to it or to reset the clock.
        """
        stream = plan.stream
        if message.flag("reset_clock"):
            return stream.start, stream.start < self.reached
        if message.flag("append"):
            return max(stream.start, self.reached + plan.window / stream.rate + self.age), False
        if stream.start < self.reached:
            raise wire.Refusal(
                "in_use",
                f"the service already holds a stream {stream.name!r}, up to {self.reached:.6f} s: "
                "choose another name (--stream), continue it (--append), start later, or correct "
                "its clock (--reset-clock)",
            )
        return stream.start, False
