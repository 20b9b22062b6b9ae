"""Independent tasks on any executor, each saved as it finishes, so that a rerun resumes.

Power, cross-validation and the refits under other priors run through it.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import ModelError, as_quiet, require_count, warn
from jfbayes.forks import ForkError, unforked
from jfbayes.tables.paths import located
from jfbayes.tables.writing import atomically

Rows = list[dict[str, Any]]
_FORMAT = 1


def digest(frame: pd.DataFrame) -> str:
    """A table's part in a task's key. A column's type and the order of its levels change a model, as its cells do."""
    kinds = [
        dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else dtype.kind for dtype in frame.dtypes
    ]
    return hashlib.sha256(f"{kinds}{frame.to_csv(index=False)}".encode(errors="backslashreplace")).hexdigest()


def _attempt(task: Callable[..., Any], *arguments: Any) -> Rows:
    """A task's result as plain rows, the same whether it is fresh or read back."""
    try:
        result = task(*arguments)
    except ForkError:
        raise
    except (ValueError, ArithmeticError) as error:  # Data that cannot be fitted are a result. Bugs are not.
        result = {"error": f"{type(error).__name__}: {error}"}
    if isinstance(result, pd.DataFrame):
        named = not isinstance(result.index, pd.RangeIndex) and result.index.dtype.kind not in "iu"
        result = (result.rename_axis(result.index.name or "parameter").reset_index() if named else result).to_dict(
            "records"
        )
    rows = [dict(row) for row in ([result] if hasattr(result, "keys") else result)]
    return json.loads(json.dumps(rows, default=lambda value: value.tolist()))


def _called(task: Callable[..., Any], *arguments: Any) -> Any:
    return task(*arguments)


def run_each(tasks: Mapping[str, tuple], executor: Executor | None, finish: Callable[[str, Any], None]) -> None:
    """Each task is a function and its arguments. `finish` gets each key and result, even if another task fails."""
    if executor is None:
        for key, task in tasks.items():
            finish(key, _called(*task))
        return
    call = as_quiet(_called) if isinstance(executor, ThreadPoolExecutor) else _called
    waiting: dict[Future, str] = {executor.submit(call, *task): key for key, task in tasks.items()}
    try:
        for future in as_completed(list(waiting)):
            finish(waiting.pop(future), future.result())
    finally:
        for future, key in waiting.items():
            if not future.cancel() and future.done() and future.exception() is None:
                finish(key, future.result())


def run_tasks(
    tasks: Mapping[str, tuple], executor: Executor | None, directory: str | Path | None, *, may_fork: bool = False
) -> dict[str, Rows]:
    """Each task is a function and its arguments. Its key must say everything that its result depends on."""
    if not may_fork:
        tasks = {key: (unforked, os.getpid(), *task) for key, task in tasks.items()}
    done: dict[str, Rows] = {}
    paths = {key: located(directory or "") / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json" for key in tasks}

    def finish(key: str, rows: Rows) -> None:
        done[key] = rows
        if directory is not None:
            with atomically(paths[key]) as temporary:
                temporary.write_text(json.dumps({"format": _FORMAT, "rows": rows}), encoding="utf-8")

    if directory is not None:
        located(directory).mkdir(parents=True, exist_ok=True)
        done |= {key: json.loads(path.read_text("utf-8"))["rows"] for key, path in paths.items() if path.exists()}
    run_each({key: (_attempt, *task) for key, task in tasks.items() if key not in done}, executor, finish)
    return {key: done[key] for key in tasks}


def _seeded(task: Callable[[np.random.Generator], Any], seed: int, number: int) -> Any:
    return task(np.random.default_rng([seed, number]))


def replicate(
    task: Callable[[np.random.Generator], Any],
    replicates: int,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    directory: str | Path | None = None,
) -> pd.DataFrame:
    """Run a simulation study: call `task(rng)` once for each replicate, and stack the results.

    Each replicate has its own generator, so the results do not depend on the executor or its size.

    Args:
        task: Returns a dict, a list of dicts or a DataFrame. If it raises a `ValueError` (such as a `DataError`) or an
            `ArithmeticError`, the message goes in an `error` column, with a warning.
        replicates: How many.
        seed: Seeds them all.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`.
        directory: Finished replicates are kept here, and are not run again. Use one folder for each task, and empty it
            when the task changes.

    Returns:
        A table of every replicate's rows, with its number in `replicate`.

    Example:
        >>> jf.replicate(lambda rng: {"mean": rng.normal(size=10).mean()}, 5, seed=1)
    """
    require_count("replicates", replicates, 1, limits.DRAWS)
    require_count("seed", seed, 0, 2**63 - 1)
    if not callable(task):
        raise ModelError("task must be a function of one argument, a NumPy random generator.")
    tasks = {f"{seed}/{number}": (_seeded, task, seed, number) for number in range(replicates)}
    results = run_tasks(tasks, executor, directory, may_fork=True).values()
    table = pd.DataFrame([{"replicate": number} | row for number, rows in enumerate(results) for row in rows])
    if "error" in table and len(failed := table.dropna(subset="error")):
        warn(
            f"{failed['replicate'].nunique()} of {replicates} replicates failed; see the error column. "
            f"First: {failed['error'].iloc[0]}"
        )
    return table
