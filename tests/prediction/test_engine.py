"""The engine by itself, against the exponential of a matrix of constant rates."""

import numpy as np
import pytest
from scipy.linalg import expm

from jfbayes.prediction import engine, sojourns
from jfbayes.prediction.cell import GapClock, Move, Read, ReadingTerm, System

# Well, and then ill; death from either.
ILLNESS = System(
    ((Move(0, 1), Move(1, None)), (Move(2, None),)),
    (
        (ReadingTerm(Read.END, 0),),
        (ReadingTerm(Read.END, 1),),
        (ReadingTerm(Read.FLOW, 0, 1), ReadingTerm(Read.FLOW, 1, 2)),
    ),
)


def solved(rates, multipliers, weights, cells):
    series = [np.linspace(0, 1, cells + 1)[:, None, None] * rate for rate in rates]
    readings = engine.advance(ILLNESS, list(multipliers), [weights, 0 * weights], series)[1]
    return np.stack([readings[-1, 0], readings[-1, 1], readings[:, 2].sum(axis=0)])


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["compiled", "plain"])
def test_states_and_flows(rng, monkeypatch, threshold):
    """The sizes are no multiples of a block's."""
    monkeypatch.setattr(engine, "_WORTH_COMPILING", threshold)
    rates, multipliers = rng.exponential(size=(3, 300)), rng.uniform(0, 2, (3, 5, 300))
    weights = rng.dirichlet(np.ones(5), 300).T
    onset, well, ill = multipliers * rates[:, None]
    moves = np.moveaxis([[-onset - well, onset], [0 * ill, -ill]], (0, 1), (-2, -1))
    living = (weights[..., None] * expm(moves)[..., 0, :]).sum(axis=0).T
    fine, coarse = (solved(rates, multipliers, weights, cells) for cells in (100, 50))
    np.testing.assert_allclose((4 * fine - coarse) / 3, [*living, 1 - living.sum(axis=0)], atol=1e-7)


def test_no_mass_is_lost_however_large_a_rate(rng):
    rates, weights = 10.0 ** rng.uniform(-12, 12, (3, 200)), np.ones((1, 200))
    found = solved(rates, np.ones((3, 1, 200)), weights, 3)
    assert (found >= 0).all() and found.sum(axis=0) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("counts", [(24, 1, 7, 24, 3), (1, 1, 1, 1)])
def test_narrow_runs_give_together_what_each_gives_alone(rng, counts):
    """Three fit in a block. The first series differs between nodes, and the others do not."""

    def run(nodes):
        series = [rng.exponential(0.1, (9, own, 80)).cumsum(axis=0) for own in (nodes, 1, 1)]
        return list(rng.uniform(0, 2, (3, nodes, 80))), list(rng.random((2, nodes, 80))), series

    runs = list(map(run, counts))
    for own, together in zip(runs, engine.advance_each(ILLNESS, runs, 80), strict=True):
        for found, alone in zip(together, engine.advance(ILLNESS, *own), strict=True):
            np.testing.assert_allclose(found, alone, rtol=1e-12, strict=True)


def cycle(table=None, clock=None):
    """Two states with moves both ways, and death from the second."""
    readings = (*ILLNESS.readings[:2], (ReadingTerm(Read.FLOW, 1, 2),))
    return System(((Move(0, 1),), (Move(1, 0, table), Move(2, None))), readings, clock)


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["compiled", "plain"])
@pytest.mark.parametrize("timed", [False, True])
def test_moves_back(rng, monkeypatch, timed, threshold):
    """A constant rate on the gap clock is the same as on the calendar."""
    monkeypatch.setattr(engine, "_WORTH_COMPILING", threshold)
    rates, ones = rng.exponential(size=(3, 40)) * [[1], [10], [1]], np.ones((1, 40))
    system = cycle(0, GapClock(16, 3)) if timed else cycle()
    tables = [sojourns.basis(16).lengths[:, None, None] * rates[1]] if timed else []

    def living(cells):
        series = [np.linspace(0, 1, cells + 1)[:, None, None] * rate for rate in (*rates, ones[0])]
        return engine.advance(system, [ones] * 4 + tables, [ones, 0 * ones], series)[1][-1, :2]

    moves = np.moveaxis([[-rates[0], rates[0]], [rates[1], -rates[1] - rates[2]]], -1, 0)
    np.testing.assert_allclose((4 * living(100) - living(50)) / 3, expm(moves)[:, 0].T, atol=1e-5)


def test_no_mass_is_lost_in_a_fast_cycle(rng):
    rates, ones = 10.0 ** rng.uniform(-12, 30, (3, 200)), np.ones((1, 200))
    series = [np.linspace(0, 1, 4)[:, None, None] * rate for rate in rates]
    readings = engine.advance(cycle(), [ones] * 3, [ones, 0 * ones], series)[1]
    assert (readings >= 0).all() and readings[-1, :2].sum(axis=0) + readings[:, 2].sum(axis=0) == pytest.approx(1)
