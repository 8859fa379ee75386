"""Hidden degrees turned into radii.

In the S1 model a node has an angle and a hidden degree κ, which is its expected degree. The same
network on the hyperbolic disc has r = 2 ln(N / (π μ κ₀ κ)), where κ₀ is the least κ. N, μ and κ₀
move all radii by one amount, so the nodes' order from the centre depends on none of them.
"""

from math import log, pi

from overlay.model.files.parameters import Parameters, find_parameters
from overlay.model.files.placed import Placed, Radial
from overlay.model.files.source import Source


def with_radii(source: Source, nodes: list[Placed], radial: Radial) -> list[Placed]:
    """The nodes with a radius in `r`. `radial` says what is there now."""
    if radial == "kappa" and nodes:
        return _converted(source, nodes)
    if nodes and source.options.mu is not None:
        raise source.error(
            None,
            "--mu converts kappa, but this was read as holding radii; "
            "leave it out, or name the kappa column, as in --columns id,kappa,theta",
        )
    return nodes


def _converted(source: Source, nodes: list[Placed]) -> list[Placed]:
    for node in nodes:
        if node.r <= 0:
            raise source.error(
                node.line, f"node {node.name!r} has the kappa {node.r:g}, which must be above 0"
            )
    kappas = {node.name: node.r for node in nodes}.values()
    given = find_parameters(source)
    # The model has μ = β sin(π/β) / (2π⟨κ⟩), which at β = 2 is 1 / (π⟨κ⟩).
    mean = sum(kappa / len(kappas) for kappa in kappas)
    origin, mu, size, least = given or Parameters("", 1 / pi / mean)
    size, least = size or len(kappas), least or min(kappas)
    if size < len(kappas):
        raise source.error(
            None,
            f"the parameters from {origin} are for {size:.0f} nodes, but this lists "
            f"{len(kappas)}; correct them, or use --mu",
        )
    source.note(
        None,
        f"converted kappa to r = 2 ln(N / (π μ κ₀ κ)) with N = {size:.0f}, κ₀ = {least:g} and "
        f"μ = {mu:g}, " + (f"from {origin}" if given else "estimated for β = 2; --mu sets it"),
    )
    offset = log(size / pi) - log(mu) - log(least)
    placed = [node._replace(r=2 * (offset - log(node.r))) for node in nodes]
    if inside := [node for node in placed if node.r < 0]:
        source.note(
            inside[0].line,
            f"put nodes whose radius is negative at the centre: {len(inside)} in all",
        )
    return [node._replace(r=max(0.0, node.r)) for node in placed]
