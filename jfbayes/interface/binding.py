"""What every family does on the way from records to a likelihood."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from jfbayes.errors import DataError, counted, listing, subjects, warn
from jfbayes.formulas import design as formulas


def without_missing(data: Any, texts: Iterable[tuple[str, np.ndarray | bool]]) -> Any:
    """Drop, whole and loudly, the subjects who lack a covariate of some formula in the rows that it is used for."""
    lacking, columns = np.zeros(data.n_subjects, bool), []
    for text, used in texts:
        for column, rows in formulas.missing_rows(text, data.frame).items():
            lacking[data.subject[rows & used]] = True
            columns += [column] if (rows & used).any() else []
    if not lacking.any():
        return data
    names = listing(dict.fromkeys(columns))
    if lacking.all():
        raise DataError(f"Every subject has a missing value in {names}. Leave those columns out of the model.")
    left = counted((~lacking).sum(), "subject")
    note = (
        f"Dropped {subjects(data.ids[lacking])} with missing values in {names}; {left} left. They had "
        f"{data.holding(lacking)}. That biases the fit if being missing goes with the outcome. To keep them, use "
        'missing="impute" in a FrailtyModel or a JointModel, or fill in the values.'
    )
    warn(note)
    return data.subset(~lacking, note)


def by_subject(data: Any, matrix: np.ndarray, names: Iterable[str], role: str) -> np.ndarray:
    """One row a subject, of columns that must not change within a subject."""
    first = matrix[data.first_rows]
    changed = matrix != first[data.subject]
    for name, rows in zip(names, changed.T, strict=True):
        if rows.any():
            raise DataError(
                f"Column {name!r} changes within {subjects(data.ids[data.subject[rows]])}, but {role} needs one "
                "value a subject. Make a column that holds the value at the start."
            )
    return first


def moments(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's weighted mean and sd, and the sd that its prior uses: half the range if it has two values."""
    if not len(matrix):  # A fit without its records, whose design has the priors.
        unknown = np.full(matrix.shape[1], np.nan)
        return unknown, unknown, unknown
    weights = weights / weights.sum()
    mean = weights @ matrix
    sd = np.sqrt([weights @ (column - centre) ** 2 for column, centre in zip(matrix.T, mean, strict=True)])
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    sd = np.where((high > low) & (sd > 0), sd, 1.0)
    return mean, sd, np.where((high > low) & ((matrix == low) | (matrix == high)).all(axis=0), (high - low) / 2, sd)


def collinearity(matrix: np.ndarray, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The root of each column's variance inflation factor.

    Columns that nearly determine each other, as age and its square do, need large coefficients for a modest effect.
    """
    scaled = (matrix - mean) / sd
    scaled *= np.sqrt(weights / weights.sum())[:, None]
    return np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled + 1e-9 * np.eye(len(sd))))).clip(1.0)


def fingerprint(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update("\0".join(array).encode() if array.dtype == object else np.asarray(array, float).tobytes())
    return digest.hexdigest()
