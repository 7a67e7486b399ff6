"""The compiled search gives the fit of its specification, and its kernels say what they write."""

import ast
from pathlib import Path

import numpy as np
import pytest

import naive_search
from poletrack import find_modes
from poletrack.estimate import search
from signals import noise

COUNT = 150
SIGNALS = {
    "noise": [],
    "too weak": [(0.15, 0, 31.3, 0)],
    "weak": [(0.7, 0, 31.3, 0)],
    "three": [(9, 1, 12.4, 0), (3, -2, 30.9, 0), (5, 6, 55.2, 0)],
    "half a bin apart": [(300, 0.5, 40.0, 0), (200, 1, 40.5, 0)],
    "a chirp and a tone": [(10, 0, 22.7, 9), (4, 1, 50.1, 0)],
}
"""Each mode's amplitude in unit noise, damping, frequency and sweep, as `naive_search` has them."""


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("seed", range(2))
def test_the_fit_is_that_of_the_specification(name, is_complex, seed):
    rng, t = np.random.default_rng(seed), naive_search.times(COUNT)
    samples = noise(rng, COUNT, is_complex=is_complex)
    for amplitude, damping, bins, sweep in SIGNALS[name]:
        phase = 2 * np.pi * (bins * t + rng.random()) + sweep * t**2
        wave = amplitude * np.exp(1j * phase - damping * t)
        samples += wave if is_complex else wave.real

    fit, found = naive_search.search(samples), find_modes(samples, COUNT)
    assert len(found) == len(fit.modes) == len(SIGNALS[name]) * (name != "too weak")
    stds = naive_search.deviations(samples, fit) if fit.modes else []
    for row, mode, std in zip(found, fit.modes, stds, strict=True):
        assert row["chirp_rate"] == pytest.approx(
            (mode.sweep or 0) / np.pi, abs=(std.sweep or 0) / 5
        )
        at_centre = row["frequency"] - row["chirp_rate"] * t[0]
        assert at_centre == pytest.approx(mode.bins, abs=std.bins / 2)
        assert row["damping"] == pytest.approx(mode.damping, abs=std.damping / 2)
        assert row["damping_std"] == pytest.approx(std.damping, rel=0.25)


WRITES_TO = {"store": [0], "store_real": [0], "put": [0], "solve_short": [1, 2]}
WRITES_TO["nearest_pole_tests"] = [2]
"""The arguments that the search's callees in other packages write to."""


def declared(function):
    arguments = enumerate(function.args.args)
    return [k for k, argument in arguments if ast.unparse(argument.annotation).startswith("Out[")]


def written(function, callees):
    """Return the arguments that a kernel assigns into, or passes on to be written."""
    views = {argument.arg: {k} for k, argument in enumerate(function.args.args)}

    def owners(node):
        match node:
            case ast.Name():
                return views.get(node.id, set())
            case ast.Attribute() | ast.Subscript():
                return owners(node.value)
            case ast.IfExp():
                return owners(node.body) | owners(node.orelse)
        return set()

    found = set()
    for node in sorted(ast.walk(function), key=lambda node: getattr(node, "lineno", 0)):
        if isinstance(node, ast.Assign):
            for target in node.targets:
                are_pairs = isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)
                pairs = zip(target.elts, node.value.elts, strict=True) if are_pairs else None
                for name, value in pairs or [(target, node.value)]:
                    views |= {name.id: owners(value)} if isinstance(name, ast.Name) else {}
        elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            found |= owners(node)
        elif isinstance(node, ast.Call):
            found = found.union(
                *(owners(node.args[k]) for k in callees.get(ast.unparse(node.func), []))
            )
    return sorted(found)


def test_a_kernel_writes_to_just_the_arguments_that_are_marked():
    trees = [ast.parse(path.read_text()) for path in Path(search.__file__).parent.glob("*.py")]
    kernels = [x for tree in trees for x in tree.body if getattr(x, "decorator_list", None)]
    callees = WRITES_TO | {kernel.name: declared(kernel) for kernel in kernels}
    assert len(kernels) > 100
    assert {x.name: written(x, callees) for x in kernels} == {x.name: declared(x) for x in kernels}
