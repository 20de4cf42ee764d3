"""The file of an offline stage: an uncompressed NumPy archive, with no pickle.

Members of format 1:

- ``header``: UTF-8 JSON with "kind", "format", "method", "blocks" (each block's cluster),
  "stretch" (of the patches; absent or null if they have none), "defaults" (may be absent), "shares"
  (absent if markers took whole cells and facets) and "matrix" (the first row of each part of the
  matrix, and last the number of rows). The method's "interpolation" is a name, or "own" for a
  user's. If it is absent or null, it is Clément's, with a diagonal mass matrix off the lattice.
- ``fingerprint/NAME``: short sums of the model and of its data. They are compared with a
  tolerance, since another machine may round a coefficient differently.
- ``block/K/{rows,columns,values}``: correctors, in numbers that do not depend on the ranks.
- ``matrix/K/{indptr,indices,data}``: consecutive rows of the Galerkin matrix of Ω₂ and Γ.
"""

import contextlib
import json
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.lib.npyio import NpzFile

from felod_dolfinx.decomposition.coarse_grid import MeshGrid
from felod_dolfinx.decomposition.interpolation import Interpolation, constraint_columns
from felod_dolfinx.lod.basis import Basis, Block
from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.localization import IsotropicMap
from felod_dolfinx.lod.method import Correctors, OfflineStage
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, find, ranges_of, scrambled
from felod_dolfinx.runtime.atomic import PathLike, staged
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root, in_turn, on_all_ranks, total

#: The settings that an offline file depends on, and defaults for others.
type Header = tuple[dict[str, object], dict[str, object]]
FORMAT = 1
_KIND = "felod_dolfinx offline stage"
_OF_HATS = "space or fixed boundary"


def _append(path: Path, members: Mapping[str, Array]) -> None:
    with zipfile.ZipFile(path, "a") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.ascontiguousarray(array), allow_pickle=False)


def _fingerprints(model: FineModel, to_isotropic: IsotropicMap) -> dict[str, Array]:
    """Count the patches' map to the mesh, so that a release that knows none refuses."""
    prints, parts = model.fingerprints(), model.decomposition
    if callable(parts.interpolation):
        weights = model.irregular()[: model.dofs.owned, 0]
        prints["interpolation"] = 1e3 * total(model.comm, weights @ constraint_columns(parts))
    return prints | {"mesh": np.append(prints["mesh"], to_isotropic or [])}


def _data_fingerprint(model: FineModel, data: DataFunctions) -> Array:
    """Return sums of the lifts and loads, with logarithms for their sizes. Collective."""
    dofs, sums = model.decomposition.dofs, []
    for matrix in (data.lifts, data.loads):
        entries = matrix[: dofs.owned].tocoo()
        for terms in (np.abs(entries.data), entries.data * scrambled(entries.row + dofs.first)):
            sums.append(np.bincount(entries.col, terms, data.count))
    size, signed = total(model.comm, sums).reshape(2, 2, -1).transpose(1, 0, 2)
    size[size == 0] = 1.0
    return 1e3 * np.array([np.log(size), signed / size])


def _name_of(interpolation: Interpolation | None) -> str | None:
    return "own" if callable(interpolation) else interpolation


def _agree(stored: Array, present: Array) -> bool:
    return stored.shape == present.shape and np.allclose(stored, present, rtol=1e-12, atol=1e-9)


def save(
    path: PathLike, stage: OfflineStage, method: Mapping[str, Any], defaults: Mapping[str, Any]
) -> None:
    """Write a stage, the settings that it depends on, and defaults for others. Collective.

    Rank 0 writes the ranks' parts one after the other.
    """
    comm, basis, path = stage.model.comm, stage.basis, Path(path)
    clusters = comm.allgather([block.cluster for block in basis.blocks])
    first, rows = sum(map(len, clusters[: comm.rank])), stage.outer_rows
    members = {
        f"matrix/{comm.rank}/{key}": getattr(rows, key) for key in ("indptr", "indices", "data")
    }
    for number, block in enumerate(basis.blocks, start=first):
        members |= {
            f"block/{number}/{key}": getattr(block, key) for key in ("rows", "columns", "values")
        }
    to_isotropic = stage.correctors.layout.localization.to_isotropic
    prints = _fingerprints(stage.model, to_isotropic)
    prints["particulars"] = _data_fingerprint(stage.model, basis.data)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "method": {**method, "interpolation": _name_of(basis.decomposition.interpolation)},
        "defaults": dict(defaults),
        "stretch": to_isotropic,
        "shares": True,
        "blocks": [cluster for part in clusters for cluster in part],
        "matrix": basis.decomposition.function_ranges.tolist(),
    }
    if comm.rank == 0:
        members["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        members |= {f"fingerprint/{name}": values for name, values in prints.items()}
    with staged(comm, path.parent) as scratch:
        in_turn(comm, members, lambda part: _append(scratch / path.name, part))


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[tuple[NpzFile, dict[str, Any]]]:
    """Give the archive and its header, and turn every failure to read into an `InputError`."""
    try:
        with (
            open(path, "rb") as stream,
            NpzFile(stream, allow_pickle=False) as archive,
        ):
            header = json.loads(archive["header"].tobytes()) if "header" in archive else {}
            if header.get("kind") != _KIND:
                raise InputError(f"{path} is not a saved offline stage of felod_dolfinx.")
            if header["format"] != FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}, and this release reads {FORMAT}. "
                    "Upgrade felod_dolfinx."
                )
            yield archive, header
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # a damaged archive fails in many ways, down to its decompressor
        raise InputError(
            f"{path} is truncated or damaged, or not a saved offline stage ({error}). Compute and "
            "save the offline stage again."
        ) from None


def _refusal(path: PathLike, what: str) -> InputError:
    return InputError(
        f"{path} was made for another {what}. Compute and save the offline stage again."
    )


def _read_block(archive: NpzFile, cluster: int, numbers: list[int], wanted: Array) -> list[Block]:
    """Join a cluster's stored blocks, keeping the wanted rows once each."""
    blocks = list[Block]()
    for number in numbers:
        rows = archive[f"block/{number}/rows"]
        kept = find(wanted, rows) >= 0
        if kept.any():
            columns, values = (archive[f"block/{number}/{key}"] for key in ("columns", "values"))
            block = Block(cluster, rows[kept], columns, values if kept.all() else values[kept])
            twin = next((b for b in blocks if np.array_equal(b.columns, columns)), None)
            if twin is not None:
                rows, first = np.unique(np.concatenate([twin.rows, block.rows]), return_index=True)
                block = Block(cluster, rows, columns, np.vstack([twin.values, block.values])[first])
            blocks = [*(b for b in blocks if b is not twin), block]
    return blocks


def _read_rows(archive: NpzFile, starts: list[int], first: int, stop: int) -> Sparse:
    parts = [scipy.sparse.csr_array((0, starts[-1]))]
    for number, (low, high) in enumerate(zip(starts, starts[1:], strict=False)):
        if low < stop and first < high:
            arrays = tuple(
                archive[f"matrix/{number}/{key}"] for key in ("data", "indices", "indptr")
            )
            part = scipy.sparse.csr_array(arrays, (high - low, starts[-1]))
            part.check_format()
            parts.append(
                part if first <= low and high <= stop else part[max(first - low, 0) : stop - low]
            )
    return scipy.sparse.vstack(parts, format="csr") if len(parts) != 2 else parts[1]


class OfflineFile:
    """A stored offline stage. The constructor and the methods are collective.

    Args:
        path: The file.
        comm: The ranks.
        wanted: The settings that the file must hold. Each must have this value, unless it is None.
        interpolation: The user's, or None if they have given none.

    Attributes:
        method: The stored values of those settings.
        defaults: The stored defaults of others.
        interpolation: That of the stored correctors; see `Decomposition`.
        to_isotropic: That of the patches; see `Localization`.
        has_shares: Whether a `where` gave its problem shares of cells and facets, or whole ones.
    """

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Comm,
        wanted: Mapping[str, Any],
        interpolation: Interpolation | None,
    ) -> None:
        def read() -> tuple[dict[str, Any], dict[str, Any], IsotropicMap, bool]:
            with _opened(path) as (_, header):
                stored = header.get("stretch")
                to_isotropic = None if stored is None else np.array(stored, float).tolist()
                defaults = dict(header.get("defaults", {}))
                return dict(header["method"]), defaults, to_isotropic, "shares" in header

        self.path = path
        self.method, self.defaults, self.to_isotropic, self.has_shares = from_root(comm, read)
        stored, given = self.method.pop("interpolation", None), _name_of(interpolation)
        if set(self.method) != set(wanted):
            raise _refusal(path, "kind of problem")
        for key, value in wanted.items():
            if value is not None and value != self.method[key]:
                raise _refusal(path, f"method: its {key} is {self.method[key]!r}, not {value!r}")
        if stored == "own" != given:
            raise InputError(f"{path} was made with a function as interpolation. Give that again.")
        if given not in (None, stored or "clement"):
            raise _refusal(path, f"method: its interpolation is {stored or 'clement'!r}")
        self.interpolation = interpolation if stored == "own" else stored

    def mismatch(self, model: FineModel) -> str | None:
        """Return the first thing in which the file's model differs from this one, if any."""
        prints = _fingerprints(model, self.to_isotropic)
        with on_all_ranks(model.comm), _opened(self.path) as (archive, _):
            for name, sums in prints.items():
                if not _agree(archive[f"fingerprint/{name}"], sums):
                    return name.replace("_", " ")
        return None

    def has_stray_hats(self, model: FineModel) -> bool:
        """Tell whether its basis must be computed anew, as release 0.1.0 had other hats.

        On a coarse mesh that the user gave, that put some nodes into the wrong coarse cell.
        """
        is_on_mesh = isinstance(getattr(model.decomposition, "grid", None), MeshGrid)
        return is_on_mesh and self.interpolation is None and self.mismatch(model) == _OF_HATS

    def require_made_for(self, model: FineModel) -> None:
        """Refuse another model. Call it before `to_isotropic` is used, and before `read`."""
        other = self.mismatch(model)
        with on_all_ranks(model.comm):
            if other is not None:
                raise _refusal(self.path, other)

    def read(self, model: FineModel, correctors: Correctors, data: DataFunctions) -> OfflineStage:
        """Read each rank's part. Data that differs from the stored one is corrected anew."""
        parts, layout, comm = model.decomposition, correctors.layout, model.comm
        data_print = _data_fingerprint(model, data)
        faces = distinct(parts.cells.faces.take(parts.outer).values)
        skeleton = np.sort(ranges_of(parts.cells.face_starts[faces], parts.cells.face_sizes[faces]))
        wanted = np.concatenate([skeleton, layout.multiplier_rows(parts.outer)])
        touching = set(layout.seeing(np.isin(np.arange(len(parts.cells)), parts.outer)).tolist())
        with on_all_ranks(comm), _opened(self.path) as (archive, header):
            same_data = _agree(archive["fingerprint/particulars"], data_print)
            stored = defaultdict(list)
            for number, cluster in enumerate(header["blocks"]):
                if cluster in touching:
                    stored[cluster].append(number)
            blocks = [
                b for k, numbers in stored.items() for b in _read_block(archive, k, numbers, wanted)
            ]
            rows = _read_rows(
                archive, header["matrix"], *parts.function_ranges[comm.rank : comm.rank + 2]
            )
        condensation, solved = parts.condensation(model.stiffness), 0
        if not same_data:
            blocks = [
                Block(b.cluster, b.rows, b.columns[kept], np.ascontiguousarray(b.values[:, kept]))
                for b in blocks
                if (kept := b.columns < parts.function_count).any()
            ]
            more, solved = correctors.of_data(model, condensation, data)
            blocks += more
        return OfflineStage(
            model, correctors, Basis(parts, condensation, data, blocks), rows, solved=solved
        )
