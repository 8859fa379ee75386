"""Whether a column rises with degree. A hidden degree does; a radius falls, as hubs are central."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from overlay.model.arrays import Floats

_FEWEST_DISTINCT_VALUES = 4
"""With fewer, one hub that has a value of its own can make a perfect correlation."""


class Trend(NamedTuple):
    correlation: float
    """Spearman's rank correlation with degree."""
    score: float
    """The same in standard deviations of an unrelated column, so it grows with the map."""

    @property
    def rises(self) -> bool:
        """Whether the values rise, enough where something else points to hidden degrees."""
        return self.correlation >= 0.3

    @property
    def surely_rises(self) -> bool:
        """Whether the values rise with degree beyond doubt.

        True of about one unrelated column in 30,000, and of no map with under 17 nodes.
        """
        return self.rises and self.score >= 4

    @property
    def probably_rises(self) -> bool:
        return self.surely_rises or (self.correlation >= 0.7 and self.score >= 2.5)


def trend_with_degree(values: ArrayLike, degrees: ArrayLike) -> Trend:
    ranks, degree_ranks = _ranks(values), _ranks(degrees)
    if len(np.unique(ranks)) < _FEWEST_DISTINCT_VALUES or not np.ptp(degree_ranks):
        return Trend(0.0, 0.0)
    correlation = float(np.corrcoef(ranks, degree_ranks)[0, 1])
    return Trend(correlation, correlation * sqrt(len(ranks) - 1))


def _ranks(values: ArrayLike) -> Floats:
    """The rank of each value. Equal values share the mean of their ranks."""
    _, which, counts = np.unique(np.asarray(values), return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(counts) - (counts - 1) / 2)[which]
    return ranks
