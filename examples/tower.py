"""Write the accelerations of four floors in the wind. The ground storey cracks after 90 minutes."""

import argparse

import numpy as np
from scipy import signal

RATE, DURATION, CRACKS_AT = 20, 9000, 5400  # Hz, s, s
FLOORS, STIFFNESS, DAMPING_RATIO = (
    4,
    400.0,
    0.02,
)  # STIFFNESS is a storey's stiffness divided by a floor's mass, in 1/s^2.
LOSS = 0.2  # the fraction of its stiffness that the ground storey loses when it cracks


def modes(loss: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes' angular frequencies, and a matrix with one mode shape in each column."""
    drifts = np.eye(FLOORS) - np.eye(FLOORS, k=-1)
    storeys = STIFFNESS * np.r_[1 - loss, np.ones(FLOORS - 1)]
    squares, shapes = np.linalg.eigh(drifts.T * storeys @ drifts)
    return np.sqrt(squares), shapes


def respond(forces: np.ndarray, loss: float) -> np.ndarray:
    accelerations = np.zeros_like(forces)
    for omega, shape in zip(*(part.T for part in modes(loss)), strict=True):
        system = [1, 0, 0], [1, 2 * DAMPING_RATIO * omega, omega**2]
        zeros, poles, _ = signal.cont2discrete(system, 1 / RATE)
        accelerations += np.outer(signal.lfilter(zeros[0], poles, forces @ shape), shape)
    return accelerations


def simulate(cracks_at: float = CRACKS_AT, seed: int = 0) -> np.ndarray:
    """Return the accelerations in mm/s^2, sampled at `RATE` Hz, with a column for each floor."""
    forces, noise = np.random.default_rng(seed).standard_normal((2, DURATION * RATE, FLOORS))
    is_sound = np.arange(len(forces))[:, None] < cracks_at * RATE
    return np.where(is_sound, respond(forces, 0), respond(forces, LOSS)) + 0.3 * noise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the CSV file to write")
    output = parser.parse_args().output
    floors = simulate()
    table = np.column_stack([np.arange(len(floors)) / RATE, floors])
    names = ["time (s)", *(f"floor {k + 1}" for k in range(FLOORS))]
    np.savetxt(output, table, "%.3f", ",", header=",".join(names), comments="")


if __name__ == "__main__":
    main()
