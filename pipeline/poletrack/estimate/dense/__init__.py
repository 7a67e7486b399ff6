"""One window by the paper's route: J_n gives all its poles, and two tests pick the signal."""

from poletrack.estimate.dense._route import PADE, PADE_BY_TESTS, SEARCH, Criteria, estimate, scaled
