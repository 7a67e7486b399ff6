"""The Padé method for a whole window, which suits dense spectra, and the choice between methods.

The poles of the window's Padé approximant are the eigenvalues of the tridiagonal matrix J_n of
Perotti and Wojtylak (2018). Two tests, doublet distance and instability, select the poles that may
be signal, and a least-squares fit confirms them.
"""

from poletrack.estimate.dense._route import PADE, PADE_BY_TESTS, SEARCH, Criteria, estimate, scaled
