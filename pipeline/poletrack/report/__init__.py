"""Presentation of tracks: summaries, listings, synthesized signals and, in `plots`, figures."""

from poletrack.report._listing import Listing, list_tracks
from poletrack.report._sketch import MOST_MARKS, Sketch
from poletrack.report._spectrogram import Spectrogram
from poletrack.report._summary import Summary, overlap, robust_means
from poletrack.report._synthesis import refuse_ambient, syntheses, synthesize
