"""What `optimize` computes: a mode, its standard errors and its flaws. See "Fitting" in docs/methods.md."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jfbayes.errors import listing
from jfbayes.inference import diagnostics
from jfbayes.inference.compiling import Objective
from jfbayes.inference.layout import Layout
from jfbayes.inference.optimisation import modes, optimizer, other_modes, sandwich
from jfbayes.inference.optimisation.integrated import Integrated
from jfbayes.inference.optimisation.optimizer import SMALL, Function, Mode
from jfbayes.inference.problem import Problem
from jfbayes.likelihood.arrays import Array
from jfbayes.likelihood.parameters import REAL, SD, VARIANCE

DRAWS = 1000
_FLAT = 1e-4  # A curvature below this is a standard error above 100, on coordinates of order one.
_VARIANCES = (SD, VARIANCE)


@dataclass(frozen=True)
class Optimum:
    method: str
    values: dict[str, np.ndarray]
    standard_errors: np.ndarray  # One for each row of the summary.
    draws: dict[str, np.ndarray]
    log_likelihood: float
    converged: bool
    problems: tuple[str, ...]
    quadrature_error: float
    penalty: float | None = None  # What takes the place of the number of parameters in a weighted fit's AIC.
    between: np.ndarray | None = None  # The share of each row's variance that lies between completed data sets.


def estimate(problem: Problem, method: Literal["map", "mle"]) -> Optimum:
    joint = Objective(problem.target(method))
    target, labels = joint.target, np.array(list(problem.rows))
    objective = Integrated(joint, problem.memberships(problem.data)) if target.layout.random else joint
    supports = target.layout.supports()
    mode, of_shape = _highest(objective, target.layout, problem.data.n_subjects, method)
    edge = _on_boundary(objective, mode, supports)
    flat = _flat_directions(mode, edge)
    # Stiffening the flat directions holds them still, and leaves the other standard errors right.
    curvature = mode.hessian
    if flat.size:
        across = np.eye(len(mode.z)) - flat @ flat.T
        curvature = across @ curvature @ across + 1e10 * flat @ flat.T
    root = optimizer.inverse_root(curvature, 1e-7)
    whitened = root.T @ mode.gradient
    step, penalty = root @ whitened, None
    if problem.weights is not None:
        stretch = sandwich.correction(joint, mode.z, root)
        root, penalty = root @ stretch, float((stretch**2).sum() * problem.data.weights.sum() / problem.weights.sum())

    def table(z: np.ndarray) -> np.ndarray:
        return problem.table(target.forward(np.pad(z, ((0, 0), (0, target.layout.size - len(supports)))))[0])

    errors, looseness, moving = np.empty((3, len(labels)))
    jacobian = _jacobian(table, mode.z)
    for i in range(0, len(labels), 500):
        rows, block = slice(i, i + 500), jacobian[i : i + 500]
        errors[rows] = np.linalg.norm(block @ root, axis=1)
        looseness[rows] = np.linalg.norm(block @ flat, axis=1) / np.sqrt(_FLAT) / (errors[rows] + 1e-300)
        moving[rows] = np.abs(block @ step) / (errors[rows] + 1e-300)
    del jacobian

    coordinate = {element: i for i, element in enumerate(target.layout.elements())}
    at_edge = np.array([(p.name, i) in coordinate and edge[coordinate[p.name, i]] for p, i in problem.rows.values()])
    loose = ~(looseness < 1)  # The flat directions would outweigh the rest of its standard error.
    worst_first = [i for i in np.argsort(-looseness) if loose[i] and not at_edge[i]]
    needs = {label: parameter.needs for label, (parameter, _) in problem.rows.items()}
    problems, converged = _verdict(
        objective, mode, flat, edge, labels[at_edge], {label: needs[label] for label in labels[worst_first]}
    )
    problems += of_shape
    if not whitened @ whitened < 1e-4:
        converged = False
        problems.insert(
            0,
            f"The optimiser did not converge: {listing(labels[moving >= moving.max() / 2])} had not settled. The "
            'likelihood may have no maximum. Fix that parameter, simplify the model, or use method="map" or sample().',
        )

    rng = np.random.default_rng(0)
    change = rng.standard_normal((DRAWS, len(mode.z))) @ root.T
    # Normal on the scale of the sd: on the log scale, an ill-determined variance would be drawn in the millions.
    spreads = np.isin(supports, _VARIANCES)
    change[:, spreads] = np.log(np.abs(1 + change[:, spreads]))
    z, drawn, added = mode.z, mode.z + change, 0.0
    if isinstance(objective, Integrated):
        z, drawn, added = objective.complete(z, drawn, rng)
    terms = joint.pointwise(z)[: problem.data.n_subjects]
    return Optimum(
        method,
        target.forward(z)[0],
        np.where(loose | at_edge, np.nan, errors),
        target.forward(drawn)[0],
        float(terms.sum() if problem.weights is None else terms @ problem.data.weights) + added,
        converged,
        tuple(problems),
        diagnostics.quadrature_error(problem, joint, z[None]),
        penalty,
    )


def _highest(objective: Function, layout: Layout, subjects: int, method: str) -> tuple[Mode, list[str]]:
    """The mode, and the problems if a user's priors or terms make others, or none."""
    found = modes.search(objective, layout, len(layout.supports()), subjects)
    more = other_modes.Search(objective, layout, False, found).run()
    settled = [mode for mode in more.found if not layout.site_size or other_modes.is_settled(mode)]
    if method == "mle" or not settled:
        return min(more.found, key=lambda mode: mode.potential), [] if method == "mle" else [diagnostics.FUNNEL]
    kept, shares = modes.by_share(settled) if len(more.found) > len(found) else (settled, np.ones(1))
    problems = [diagnostics.other_modes_problem(share)] if (share := modes.share_elsewhere(shares)) else []
    return kept[0], problems + ([diagnostics.FUNNEL] if more.has_funnel else [])


def _jacobian(function: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    matrix = np.empty((function(z[None]).shape[1], len(z)))
    for i in range(0, len(z), 250):
        moves = 1e-5 * np.eye(min(250, len(z) - i), len(z), i)
        matrix[:, i : i + 250] = (function(z + moves) - function(z - moves)).T / 2e-5
    return matrix


def _on_boundary(objective: Function, mode: Mode, supports: np.ndarray) -> np.ndarray:
    """Bounded coordinates that lose nothing when pushed all the way to their bound."""
    edge = np.zeros(len(mode.z), bool)
    for i in np.flatnonzero((supports != REAL) & (np.abs(mode.z) > 1.5)):
        pushed = mode.z.copy()
        pushed[i] = np.sign(pushed[i]) * max(abs(pushed[i]), 9.0)
        rising = pushed[i] > 0 and supports[i] in _VARIANCES
        edge[i] = not rising and objective(pushed)[0] < mode.potential + 1e-4
    return edge


def _flat_directions(mode: Mode, edge: np.ndarray) -> np.ndarray:
    """Orthonormal columns along which the curvature says nothing, boundary coordinates included."""
    size = len(mode.z)
    weak = ~edge & (np.diag(mode.hessian) < (np.inf if size <= SMALL else 0.05))
    curvatures, directions = np.linalg.eigh(mode.hessian[np.ix_(weak, weak)])
    chosen = curvatures < max(_FLAT, 1e-10 * curvatures.max(initial=0.0))
    flat = np.zeros((size, edge.sum() + chosen.sum()))
    flat[edge, : edge.sum()] = np.eye(edge.sum())
    flat[weak, edge.sum() :] = directions[:, chosen]
    return flat


def _verdict(
    objective: Function, mode: Mode, flat: Array, edge: Array, bounded: Array, loose: dict[str, str | None]
) -> tuple[list[str], bool]:
    """`loose` has the labels that the curvature does not bound, each with the variance that it needs, if any."""
    problems, others = [], list(loose)
    if len(bounded):
        problems.append(
            f"The estimate of {listing(bounded)} lies on the boundary of its range, so it has no standard error, and "
            "the others take it as known. Fix it there or drop that part of the model, or use sample()."
        )
    for variance in bounded:
        if undefined := [label for label in others if loose[label] == variance]:
            others = [label for label in others if label not in undefined]
            problems.append(f"With {variance} at 0, {listing(undefined)} is not identified: ignore its estimate.")
    if others:
        back = np.where(edge, mode.z, mode.z - flat @ (flat.T @ mode.z))
        cause = (
            "the likelihood keeps rising as they run off to infinity, as when a level or an interval has no events"
            if objective(back)[0] > mode.potential + 0.01
            else "the data cannot tell their values apart"
        )
        problems.append(
            f"The Hessian is singular in {listing(others)}: {cause}. They have no estimates or standard errors worth "
            'reading. Simplify the model, fix them, or use method="map" or sample().'
        )
    return problems, not others
