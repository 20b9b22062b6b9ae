"""A folder from which `sampler` resumes a killed run. See "Checkpoints" in docs/sampling.md.

Every file is written whole or not at all, and carries a checksum. A piece of a chain follows from the piece before
it, so one that is missing or damaged is drawn again, and comes out the same.
"""

import hashlib
import io
import json
import os
import re
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from jfbayes.errors import ModelError, warn
from jfbayes.inference.compiling import Objective
from jfbayes.inference.optimisation.modes import NormalApproximation
from jfbayes.inference.problem import Problem
from jfbayes.inference.sampling.chain import Chain
from jfbayes.tables.paths import located
from jfbayes.tables.writing import write_bytes

_FORMAT = 1
_HEADER = "jfbayes-run.npz"
_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError)  # By where it strikes.
_PIECE = re.compile(r"chain-(\d+)-steps-(\d+)-(\d+)\.npz")


def _write(path: Path, arrays: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, **arrays)
    try:
        write_bytes(path, content.getvalue())
    except OSError as error:
        error.add_note(
            "The checkpoint is whole. Repeat the call to resume, with its folder moved elsewhere if need be."
        )
        raise


def _read(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray] | None:
    """The file's arrays, unless it is absent or damaged."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    with suppress(*_DAMAGE), np.lib.npyio.NpzFile(io.BytesIO(content)) as arrays:
        if arrays.zip and arrays.zip.testzip() is None and set(wanted) <= set(arrays):
            return dict(arrays)
    warn(f"The checkpoint's file {path.name} is damaged, so the work that rests on it is done again.")
    return None


def _signature(objective: Objective, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """The density, every subject's term and the parameters at two arbitrary points.

    Unlike a hash, this tells posteriors apart whatever they are made of, and forgives another processor's rounding.
    With them comes how far each may differ in a checkpoint of the releases up to 0.3.0, which had other quadrature.
    """
    points = np.sin(np.arange(1.0, 1 + 2 * len(objective.origin))).reshape(2, -1) / 4
    values = objective.target.forward(points)[0]
    parts = [part for z in points for part in (*objective(z), objective.pointwise(z))]
    numbers = [np.ravel(part) for part in (*parts, *(values[name] for name in sorted(values)))]
    errors = [1e-4 + 1e-5 * subjects] * 2 + [1e-4]
    return np.concatenate(numbers), np.repeat(errors * len(points) + [0.0] * len(values), list(map(len, numbers)))


class Checkpoint:
    def __init__(self, folder: str | os.PathLike) -> None:
        if not isinstance(folder, str | os.PathLike) or folder == "":
            raise ModelError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self.folder = located(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise ModelError(f"checkpoint={str(folder)!r} is a file. Give a folder, which need not exist yet.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._arrays = _read(self.folder / _HEADER, ("run", "signature")) or {}
        self._run = json.loads(self._arrays["run"].item()) if self._arrays else {}

    @property
    def seed(self) -> int | None:
        return self._run.get("seed")

    @property
    def anchors(self) -> bool:
        """Whether the latent noise is placed at the mode. A run that began without that must go on without it."""
        return self._run.get("anchors", not self._run)

    @property
    def is_older(self) -> bool:
        """Whether a release up to 0.3.0 began the run. It sampled latent effects by NUTS, and had other quadrature."""
        return not self._run.get("latent_path", not self._run)

    def claim(self, problem: Problem, objective: Objective, options: dict[str, Any]) -> None:
        """Take the folder for this run, unless it belongs to another. `options` are all that the draws depend on."""
        identity = [list(problem.rows), list(map(str, problem.data.ids))]
        identity += [[problem.program.digest]] if problem.program else []
        names = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        signature, older_error = _signature(objective, problem.data.n_subjects)
        if not self._run:
            # The pieces get a folder of their own, so that those of an earlier run can never be taken for them.
            self._run = options | {"format": _FORMAT, "names": names, "pieces": f"run-{uuid.uuid4().hex[:12]}"}
            self._run |= {"anchors": True, "latent_path": True}
            self._keep(run=np.array(json.dumps(self._run)), signature=signature)
        if self._run["format"] != _FORMAT:
            raise self._refusal("by another version of jfbayes")
        made = {"sampler": "auto"} | self._run  # A checkpoint from before that option does not name it.
        for name, value in options.items():
            if made[name] != value:
                raise self._refusal(f"with {name}={made[name]!r}, not {value!r}")
        kept, error = self._arrays["signature"], 1e-9 + (older_error if self.is_older else 0.0)
        alike = kept.shape == signature.shape and np.isclose(kept, signature, 1e-9, error, equal_nan=True).all()
        if not alike or self._run["names"] != names:
            raise self._refusal("for other data or another model")

    def _refusal(self, how: str) -> ModelError:
        return ModelError(
            f"The checkpoint in {str(self.folder)!r} was made {how}. "
            "Repeat the call that made it, or give another folder."
        )

    def _keep(self, **arrays: np.ndarray) -> None:
        self._arrays |= arrays
        _write(self.folder / _HEADER, self._arrays)

    def mode(self, find: Callable[[], NormalApproximation]) -> NormalApproximation:
        """The mode that was kept, which is first found if there is none."""
        if "root" not in self._arrays:
            self._keep(**find()._asdict())
        return NormalApproximation(**{n: self._arrays[n] for n in NormalApproximation._fields if n in self._arrays})

    def journal(self, earlier: tuple[int, ...]) -> "Journal":
        """The stage that follows stages of these lengths. Its own length is left open, so that `draws` may change."""
        return Journal(self.folder / self._run["pieces"] / "-".join(map(str, ("after", 0, *earlier))))


class Journal:
    """The pieces of one stage. Leaving the `with` block, even by an interrupt, writes those that are waiting."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._began = folder, time.monotonic()
        self._written = self._began
        self._waiting: dict[int, list[tuple[Chain, np.ndarray]]] = {}
        self.kept: dict[int, int] = {}  # The steps on disk, by chain.

    def read(self, number: int, chain: Chain, end: int) -> tuple[Chain, list[np.ndarray]]:
        """The chain as far towards step `end` as the pieces on disk take it, and their rows."""
        names = (_PIECE.fullmatch(path.name) for path in self._folder.glob(f"chain-{number}-*"))
        pieces, rows = [(int(name[2]), int(name[3]), name[0]) for name in names if name], []
        for first, last, name in sorted(pieces, key=lambda piece: (piece[0], -piece[1])):
            if first != chain.done or last > end:
                continue
            if arrays := _read(self._folder / name, (*Chain._fields, "rows")):
                rows.append(arrays.pop("rows"))
                chain = Chain(**arrays)
            else:
                (self._folder / name).unlink(missing_ok=True)
        self.kept[number] = int(chain.done)
        return chain, rows

    def add(self, number: int, chain: Chain, rows: np.ndarray) -> None:
        self._waiting.setdefault(number, []).append((chain, rows))
        # A kill loses a twentieth of the stage's time at most, and a run of days does not leave a million files.
        if time.monotonic() - self._written >= np.clip((self._written - self._began) / 20, 1, 60):
            self._flush()

    def _flush(self) -> None:
        for number, pieces in list(self._waiting.items()):
            chain, rows = pieces[-1][0], np.concatenate([block for _, block in pieces])
            name = f"chain-{number}-steps-{chain.done - len(rows)}-{chain.done}.npz"
            _write(self._folder / name, chain._asdict() | {"rows": rows})
            self.kept[number] = int(chain.done)
            del self._waiting[number]
        self._written = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        # After a write has failed, the rest may fail too, and would only bury the first error.
        with suppress(OSError) if isinstance(error, OSError) else nullcontext():
            self._flush()
