"""The saved-fit format: ArviZ's groups, and beside them a group that rebuilds the fit. See docs/saving.md."""

import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jfbayes._version import __version__
from jfbayes.errors import DataError, warn
from jfbayes.inference.optimisation.estimation import Optimum
from jfbayes.inference.sampling import datatree
from jfbayes.inference.sampling.samples import Sample
from jfbayes.interface.design import StudyDesign
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Values
from jfbayes.storage import codec, design, functions, migrations, records
from jfbayes.storage.migrations import FORMAT, Groups
from jfbayes.storage.without_records import StudyWithoutRecords
from jfbayes.tables.paths import located
from jfbayes.tables.writing import write_bytes

# The format's key for each of an estimate's fields.
_OPTIMUM = {
    "method": "method",
    "log_likelihood": "log_likelihood",
    "converged": "converged",
    "problems": "problems",
    "quadrature_error": "quadrature_error",
    "penalty": "penalty",
}


class Cautions(NamedTuple):
    before: tuple[str, ...]  # The fit, from its design.
    after: tuple[str, ...]


class Contents(NamedTuple):
    manifest: dict[str, Any]
    data: Any
    design: StudyDesign
    groups: Groups
    saved_by: str  # A version of jfbayes.


def write_posterior(
    path: str | os.PathLike, study: Study, cautions: Cautions, sample: Sample, pointwise: np.ndarray | None
) -> Path:
    first = {p.name: sample.values[p.name][0, 0] for p in study.parameters}
    groups = datatree.groups(study, sample, pointwise)
    if sample.unadjusted is not None:
        groups["jfbayes_unadjusted"] = datatree.dataset(
            datatree.free_values(study, sample.unadjusted), datatree.parameter_axes(study)
        )
    manifest = {"fit": "posterior", "settings": sample.settings, "cautions": cautions.before}
    manifest |= functions.record(study, datatree.flatten(sample.values), cautions.after)
    return _write(path, study, first, manifest, groups, {"jfbayes_sampler": sample.state or {}})


def write_estimate(path: str | os.PathLike, study: Study, cautions: Cautions, optimum: Optimum) -> Path:
    posterior = datatree.one_chain(study, optimum.draws).assign_attrs(
        algorithm=f"normal approximation at the {optimum.method}"
    )
    settings = {key: getattr(optimum, field) for key, field in _OPTIMUM.items()}
    arrays = {"estimate": study.table(optimum.values), "standard_errors": optimum.standard_errors}
    arrays |= {} if optimum.between is None else {"between": optimum.between}
    manifest = {"fit": "estimate", "settings": settings, "cautions": cautions.before}
    manifest |= functions.record(study, optimum.draws, cautions.after)
    return _write(path, study, optimum.values, manifest, {"posterior": posterior}, {"jfbayes": arrays})


def _write(path: str | os.PathLike, study: Study, values: Values, manifest: dict, groups: dict, plain: Groups) -> Path:
    """`groups` are ArviZ's labelled datasets, and `plain` ones hold bare arrays."""
    import xarray as xr

    if isinstance(study, StudyWithoutRecords):
        table, sets, total = study.data.empty, 0, None
        manifest["without_records"] = study.to_plain()
    else:
        table, sets = records.stacked(study.completed) if study.completed else study.data, len(study.completed)
        total = None if functions.lacks_term(study) else float(study.pointwise(values).sum())
    described, columns = records.pack(table)
    manifest |= {
        "family": study.spec.family_name,
        "model": codec.encode(study.spec),
        "choices": design.pack(study.design),
        "data": described,
        "imputations": sets,
        "labels": list(study.rows),
        "check": {"values": {name: np.asarray(v).tolist() for name, v in values.items()}, "total": total},
    }
    text = json.dumps(manifest)
    _require_readable(json.loads(text), columns, type(study.spec))
    arrays = plain.get("jfbayes", {}) | {"manifest": np.frombuffer(text.encode(), np.uint8)}
    for group, variables in (plain | {"jfbayes": arrays, "jfbayes_data": columns}).items():
        if variables:
            groups[group] = xr.Dataset({name: (_axes(array), array) for name, array in variables.items()})
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"jfbayes_format": FORMAT, "jfbayes_version": __version__}
    # Checksums make a damaged file fail to open, instead of opening with wrong numbers.
    options = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{name}": {key: dict(options) for key, array in group.data_vars.items() if array.size and array.ndim}
        for name, group in groups.items()
    }
    # HDF5 crashes the process after a write of its own fails, as on a full disk, so it writes only to memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    write_bytes(path, content.getvalue())
    return located(path)


def _require_readable(manifest: dict[str, Any], columns: records.Arrays, kind: type) -> None:
    """A file that would not open is refused now, while the fit is still in memory."""
    try:
        records.unpack(manifest["data"], columns)
        codec.decode(kind, manifest["model"], Path())
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise DataError(
            f"This fit could not be opened again, so it is not saved: {str(error).rstrip('. ')}. "
            "fit.idata.to_netcdf(path) keeps a posterior's draws."
        ) from error


def _axes(array: np.ndarray) -> list[str]:
    return [f"length_{length}" + "_" * axis for axis, length in enumerate(np.shape(array))]


def read(path: str | os.PathLike) -> Contents:
    import xarray as xr

    path = located(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Give the path of a fit written by save().")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            version, saved_by = tree.attrs.get("jfbayes_format"), str(tree.attrs.get("jfbayes_version"))
            if version is None:
                raise DataError(f"{path.name} is a netCDF file, but not a fit written by save().")
            if version > FORMAT:
                raise DataError(
                    f"{path.name} has format {version}, from jfbayes {saved_by}. This is "
                    f"jfbayes {__version__}, which reads up to format {FORMAT}. Upgrade jfbayes."
                )
            manifest = json.loads(tree["jfbayes"]["manifest"].to_numpy().tobytes())
            kept = {"posterior", "sample_stats", *functions.groups_to_read(manifest)}
            wanted = [name for name in tree.children if name.startswith("jfbayes") or name in kept]
            groups = {
                name: {str(key): array.to_numpy() for key, array in tree[name].data_vars.items()} for name in wanted
            }
        migrations.upgrade(int(version), manifest, groups)
        data, count = records.unpack(manifest["data"], groups.get("jfbayes_data", {})), manifest.get("imputations")
        data = records.unstacked(data, count) if count else data
        return Contents(manifest, data, design.unpack(manifest["choices"]), groups, saved_by)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise DataError(
            f"{path.name} is truncated or damaged, or is not a saved fit. Copy it again, or refit. ({error})"
        ) from None


def rebuild(study: Study, contents: Contents) -> Sample | Optimum:
    """The fit's numbers, once it is clear that this version builds the model that they belong to."""
    manifest, groups, layout = contents.manifest, contents.groups, study.layout
    functions.verify(study, manifest)
    if manifest["labels"] != list(study.rows):
        raise DataError("The saved parameters do not belong to the saved model. The file was altered: refit.")
    point = {name: np.array(value) for name, value in manifest["check"]["values"].items()}
    if (before := manifest["check"]["total"]) is not None and not functions.lacks_term(study):
        total = study.pointwise(point).sum()
        if not np.isclose(total, before, rtol=1e-6, atol=1e-3):
            warn(f"This fit's log-likelihood was {before:.4f}, and is now {total:.4f}. Refit it.")

    posterior = dict(groups["posterior"])
    shape, latent = next(iter(posterior.values())).shape[:2], posterior.pop(study.latent_name, None)
    held = {name: vector[0] if name in layout.scalars else vector for name, vector in layout.template.items()}

    def whole(free: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: free[name].reshape(full) if name in free else np.broadcast_to(value, full)
            for name, value in held.items()
            for full in [(*shape, *np.shape(value))]
        }

    if manifest["fit"] == "posterior":
        latent = None if latent is None else latent.reshape(*latent.shape[:3], -1)
        unadjusted = whole(groups["jfbayes_unadjusted"]) if "jfbayes_unadjusted" in groups else None
        return Sample(
            whole(posterior) | functions.recorded_priors(study, manifest, groups),
            groups["sample_stats"],
            manifest["settings"],
            latent,
            groups.get("jfbayes_sampler"),
            unadjusted,
            groups.get("log_likelihood", {}).get("outcome") if functions.lacks_term(study) else None,
        )
    settings = {
        _OPTIMUM[key]: tuple(value) if key == "problems" else value for key, value in manifest["settings"].items()
    }
    errors, draws = groups["jfbayes"]["standard_errors"], datatree.flatten(whole(posterior))
    settings["between"] = groups["jfbayes"].get("between")
    return Optimum(values=point, standard_errors=errors, draws=draws, **settings)  # type: ignore[arg-type]
