"""Cholesky factors and triangular solves of a small matrix for each subject, for both marker families."""

from collections.abc import Callable

import jax
import numpy as np

from jfbayes.likelihood.arrays import Array, is_jax, namespace

Matrix = list[list[Array]]  # Small matrices are lists: batched LAPACK calls can hang JAX on few cores.

_UNROLLED = 4  # Larger ones take XLA minutes to compile, element by element.
_SHORT_LOOP = 2  # Longer loops stay loops: unrolled, six effects take XLA most of a minute.


def scan(step: Callable[[Array, Array | int], tuple[Array, Array]], state: Array, count: int) -> Array:
    if is_jax(state) and count > _SHORT_LOOP:
        return jax.lax.scan(step, state, np.arange(count))[1]
    found = []
    for index in range(count):
        state, output = step(state, index)
        found.append(output)
    return namespace(state).stack(found)


def eliminate(matrix: Array, first: int = 0) -> Array:
    """The rows of a symmetric matrix's upper Cholesky factor, from column `first` on.

    Columns beyond the square come out solved by the lower factor.
    """
    xp, size = namespace(matrix), len(matrix)

    def step(left: Array, index: Array | int) -> tuple[Array, Array]:
        row = left[index] / xp.sqrt(left[index, index])
        return left - row[:size, None] * row, row[first:]

    return scan(step, matrix, size)


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, from the lower triangle."""
    if len(matrix) > _UNROLLED and is_jax(matrix):
        size = range(len(matrix))
        whole = namespace(matrix).array([[matrix[max(i, j)][min(i, j)] for j in size] for i in size])
        columns = [list(column) for column in eliminate(whole)]
        return [[columns[j][i] for j in range(i + 1)] for i in size]
    factor: Matrix = []
    for i, row in enumerate(matrix):
        factor.append([])
        for j in range(i + 1):
            rest = row[j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(rest / factor[j][j] if j < i else namespace(rest).sqrt(rest))
    return factor


def solve_lower(factor: Matrix, vector: list[Array]) -> list[Array]:
    solution: list[Array] = []
    for row, entry in zip(factor, vector, strict=True):
        solution.append((entry - sum(a * b for a, b in zip(row, solution, strict=False))) / row[-1])
    return solution


def solve_upper(factor: Matrix, vector: list[Array]) -> list[Array]:
    """Solve with the factor's transpose."""
    solution = list(vector)
    for i in reversed(range(len(vector))):
        solution[i] = (vector[i] - sum(factor[k][i] * solution[k] for k in range(i + 1, len(vector)))) / factor[i][i]
    return solution
