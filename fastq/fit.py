"""Fitting distributions and processes."""

from ._matching.erlangs import markov_meco, meco
from ._matching.two_states import h2, mmpp2
from ._trace_fitting.fitted import trace

__all__ = ["h2", "markov_meco", "meco", "mmpp2", "trace"]
