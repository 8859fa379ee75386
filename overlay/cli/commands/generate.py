"""`overlay generate`: networks from the paper's static and growing models."""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from overlay.cli.options.kinds import together
from overlay.cli.options.maps import check_output, force_option, output_option
from overlay.cli.output.text import as_facts, json_option, note, print_facts, print_json

if TYPE_CHECKING:
    from overlay.model import Network

_DEFAULT_DEGREE = 6.5

_shared_options = together(
    click.option(
        "-n", "--nodes", type=click.IntRange(1, 10**8), default=10_000, help="How many nodes."
    ),
    click.option("--gamma", type=float, help="The exponent of the degree distribution, from 2."),
    click.option("--alpha", type=float, help="The radial density's exponent, instead of --gamma."),
    click.option(
        "--mean-degree",
        "--degree",
        type=float,
        help=f"The target for the paper's formula.  [default: {_DEFAULT_DEGREE}]",
    ),
    click.option("--seed", type=click.IntRange(0), help="Repeats a network.  [default: random]"),
    output_option("network.edge"),
    force_option,
    json_option,
)


@click.group("generate")
def command() -> None:
    """Generate a network from one of the paper's models."""


@command.command()
@_shared_options
def static(
    nodes: int, gamma: float | None, alpha: float | None, mean_degree: float | None, **output: Any
) -> None:
    """Place all nodes on one disc, and link those within its radius.

    Without --gamma or --alpha, gamma is 2.1.
    """
    from overlay.model import static_network, theory

    alpha = _alpha(gamma, alpha, default_gamma=2.1)
    target = _DEFAULT_DEGREE if mean_degree is None else mean_degree
    _generate(
        lambda seed: static_network(nodes, alpha=alpha, mean_degree=target, seed=seed),
        {"alpha": alpha, "disc_radius": theory.static_disc_radius(nodes, alpha, target)},
        **output,
    )


@command.command()
@click.option("-c", "--c", type=float, help="The growth constant, instead of --mean-degree.")
@click.option(
    "--redraw/--no-redraw", help="Whether an arrival that would have no neighbour draws again."
)
@_shared_options
def growing(
    nodes: int,
    gamma: float | None,
    alpha: float | None,
    mean_degree: float | None,
    c: float | None,
    redraw: bool,
    **output: Any,
) -> None:
    """Add nodes one by one, on a disc that grows with their number.

    Without --gamma or --alpha, gamma is 2.5.
    """
    from overlay.core.placement import disc_radius
    from overlay.model import growing_network, theory
    from overlay.model.growing import check_growth

    alpha = _alpha(gamma, alpha, default_gamma=2.5)
    if c is None:
        target = _DEFAULT_DEGREE if mean_degree is None else mean_degree
        c = theory.growing_constant(nodes, alpha, target)
        if redraw:
            note(f"the redraw adds links, so expect a mean degree above {target:g}")
    elif mean_degree is not None:
        raise click.UsageError("give --c or --mean-degree, not both")
    check_growth(nodes, alpha, c)
    _generate(
        lambda seed: growing_network(nodes, alpha=alpha, c=c, redraw=redraw, seed=seed),
        {"alpha": alpha, "c": c, "disc_radius": disc_radius(nodes, alpha, c)},
        **output,
    )


def _alpha(gamma: float | None, alpha: float | None, default_gamma: float) -> float:
    from overlay.model import theory

    if alpha is None:
        return theory.alpha_for(default_gamma if gamma is None else gamma)
    if gamma is not None:
        raise click.UsageError("give --gamma or --alpha, not both: gamma = 2·alpha + 1")
    return alpha


def _generate(
    build: Callable[[int], "Network"],
    parameters: dict[str, float],
    *,
    seed: int | None,
    output: Path,
    force: bool,
    as_json: bool,
) -> None:
    import numpy as np

    from overlay.model import write_map

    check_output(output, force)
    seed = secrets.randbelow(2**32) if seed is None else seed
    network = build(seed)
    files = [str(file) for file in write_map(network, output)]
    result = {
        "nodes": len(network),
        "links": len(network.links),
        "mean_degree": network.mean_degree,
        "largest_component": int(np.bincount(network.components).max()),
        **parameters,
        "seed": seed,
    }
    if as_json:
        print_json({**result, "files": files})
    else:
        print_facts(as_facts({**result, "wrote": ", ".join(files)}, 5))
