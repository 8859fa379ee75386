"""Maps whose nodes have hidden degrees."""

from math import pi, tau

import numpy as np
import pytest


class Sample:
    """A network of the S1 model at β = 2.5, with the radii that are equivalent to it."""

    def __init__(self, nodes=120, least=2.0, most=60.0):
        rng = np.random.default_rng(1)
        self.kappa = np.minimum(least * (1 + rng.pareto(1.4, nodes)), most)
        self.theta = rng.random(nodes) * tau
        self.mu = float(2.5 * np.sin(pi / 2.5) / (tau * self.kappa.mean()))
        arc = nodes / tau * (pi - abs(pi - abs(self.theta - self.theta[:, None])))
        chance = 1 / (1 + (arc / (self.mu * np.outer(self.kappa, self.kappa))) ** 2.5)
        self.links = np.argwhere(np.triu(rng.random(chance.shape) < chance, 1)).tolist()
        self.r = np.maximum(0, 2 * np.log(nodes / (pi * self.mu * self.kappa.min() * self.kappa)))
        self.parameters = f" {nodes}   2.5   {self.mu}\n"

    def table(self, row="{id} {kappa} {theta}", header=""):
        columns = zip(self.kappa.tolist(), self.theta.tolist(), self.r.tolist(), strict=True)
        return header + "".join(
            row.format(id=id, kappa=kappa, theta=theta, r=r) + "\n"
            for id, (kappa, theta, r) in enumerate(columns)
        )

    def assert_is(self, network):
        assert network.r == pytest.approx(self.r)
        assert network.theta == pytest.approx(self.theta)


SAMPLE = Sample()
