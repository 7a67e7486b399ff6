"""What programs can depend on, as plain data. Each `surface.json` is this for a release."""

import inspect

import numpy as np
import typer

import poletrack
from poletrack_services import cli


def signatures():
    found = {}
    for module in (poletrack, poletrack.pade):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.ismodule(thing):
                continue
            title = f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                found[title] = [base.__name__ for base in thing.__mro__]
                continue
            members = vars(thing) if inspect.isclass(thing) else {}
            if name != "Approximant":  # Only `approximant` makes one.
                found[title] = parameters(thing)
            for member, value in members.items():
                if member[0] != "_" or member in ("__enter__", "__iter__"):
                    is_method = inspect.isfunction(value)
                    found[f"{title}.{member}"] = parameters(value) if is_method else []
    return found


def parameters(function):
    """Each with its default, and with its place if it can be given by position."""
    return [
        f"{place if one.kind < one.VAR_POSITIONAL else '*'} {one.replace(annotation=one.empty)}"
        for place, one in enumerate(inspect.signature(function).parameters.values())
    ]


def flags():
    commands = typer.main.get_command(cli._application()).commands
    return {
        name: [
            f"{spelling} takes {one.nargs}{' or more' * one.multiple}, default {one.default}"
            for one in command.params
            for spelling in one.opts + one.secondary_opts
        ]
        for name, command in commands.items()
    }


def columns(event):
    samples = np.cos(np.arange(300.0))
    tables = {
        "analyze": poletrack.analyze(samples, 1).dtype,
        "find_modes": poletrack.find_modes(samples).dtype,
        "classify_poles": poletrack.classify_poles(samples[:32]).dtype,
        "events": event,
    }
    return {
        title: [f"{place} {name} {table[name].kind}" for place, name in enumerate(table.names)]
        for title, table in tables.items()
    }


def keys(config):
    schema = config.model_json_schema()
    tables = {"": schema} | schema["$defs"]
    return {
        title: [
            f"{key} = {'table' if isinstance(default, dict) else default}"
            for key, field in table["properties"].items()
            for default in [field.get("default")]
        ]
        for title, table in tables.items()
    }
