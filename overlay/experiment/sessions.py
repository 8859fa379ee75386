"""How long the sessions of a churn last, where they are not exponential."""

from dataclasses import dataclass
from math import expm1, gamma
from random import Random
from typing import Literal


@dataclass(frozen=True, slots=True)
class SessionLaw:
    """Pareto's is the shifted one, whose sessions can be as short as any."""

    name: Literal["weibull", "pareto"]
    shape: float
    mean_s: float

    def draw_s(self, rng: Random) -> float:
        if self.name == "weibull":
            return rng.weibullvariate(self._weibull_scale_s, self.shape)
        return self._pareto_s(rng, self.shape)

    def draw_rest_s(self, rng: Random) -> float:
        """What is left of a session that is under way. Long ones are likelier to be met.

        With fresh sessions in place of these, the network would first shrink and then recover.
        """
        if self.name == "weibull":
            whole = rng.gammavariate(1 + 1 / self.shape, 1) ** (1 / self.shape)
            return float(rng.random() * whole * self._weibull_scale_s)
        return self._pareto_s(rng, self.shape - 1)

    @property
    def _weibull_scale_s(self) -> float:
        return self.mean_s / gamma(1 + 1 / self.shape)

    def _pareto_s(self, rng: Random, tail: float) -> float:
        stretch = min(700.0, rng.expovariate(tail))
        return self.mean_s * (self.shape - 1) * expm1(stretch)
