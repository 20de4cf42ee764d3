"""The file of an offline stage: an uncompressed NumPy archive, with no pickle.

Members of format 1:

- ``header``: UTF-8 JSON with "kind", "format", "method", "blocks" (each block's cluster),
  "stretch" (of the patches; absent or null if they have none) and "matrix" (the first row of
  each part of the matrix, and last the number of rows).
- ``fingerprint/NAME``: see `fingerprint`.
- ``block/K/{rows,columns,values}``: correctors, in numbers that do not depend on the ranks.
- ``matrix/K/{indptr,indices,data}``: consecutive rows of the Galerkin matrix of Ω₂ and Γ.
"""

import contextlib
import json
import os
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.correctors.compute import Block, Correctors, multiplier_rows
from felod_dolfinx.correctors.functions import CoarseIndex, Particulars
from felod_dolfinx.correctors.interiors import Interiors
from felod_dolfinx.correctors.localization import Stretch
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.runtime.arrays import Array, distinct, find
from felod_dolfinx.runtime.atomic import staged
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root, in_turn, on_all_ranks
from felod_dolfinx.space import fingerprint
from felod_dolfinx.space.basis import Basis
from felod_dolfinx.space.multiscale import MultiscaleSpace

FORMAT = 1
_KIND = "felod_dolfinx offline stage"
PathLike = str | os.PathLike[str]


def _append(path: Path, members: Mapping[str, Array]) -> None:
    with zipfile.ZipFile(path, "a") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.ascontiguousarray(array), allow_pickle=False)


def save(path: PathLike, space: MultiscaleSpace, method: Mapping[str, Any]) -> None:
    """Write a space. Rank 0 writes the ranks' parts one after the other. Collective."""
    mesh, basis, path = space.system.mesh, space.basis, Path(path)
    clusters = mesh.comm.allgather([block.cluster for block in basis.blocks])
    first, rows = sum(map(len, clusters[: mesh.comm.rank])), space.outer_rows
    members = {
        f"matrix/{mesh.comm.rank}/{key}": getattr(rows, key)
        for key in ("indptr", "indices", "data")
    }
    for number, block in enumerate(basis.blocks, start=first):
        members |= {
            f"block/{number}/{key}": getattr(block, key) for key in ("rows", "columns", "values")
        }
    stretch = space.correctors.layout.localization.stretch
    prints = fingerprint.fingerprints(space.system, stretch)
    prints["particulars"] = fingerprint.of_particulars(space.system, basis.particulars)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "method": dict(method),
        "stretch": stretch,
        "blocks": [cluster for part in clusters for cluster in part],
        "matrix": basis.index.ranges.tolist(),
    }
    if mesh.comm.rank == 0:
        members["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        members |= {f"fingerprint/{name}": values for name, values in prints.items()}
    with staged(mesh.comm, path.parent) as scratch:
        in_turn(mesh.comm, members, lambda part: _append(scratch / path.name, part))


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Give the archive and its header, and turn every failure to read into an `InputError`."""
    try:
        with (
            open(path, "rb") as stream,
            np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive,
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


def read_method(
    path: PathLike, comm: MPI.Comm, wanted: Mapping[str, Any]
) -> tuple[dict[str, Any], Stretch]:
    """Return the stored settings, which must equal those wanted if not None, and the stretch."""

    def read() -> tuple[dict[str, Any], Stretch]:
        with _opened(path) as (_, header):
            return {key: header["method"][key] for key in wanted}, header.get("stretch")

    method, stretch = from_root(comm, read)
    for key, value in wanted.items():
        if value is not None and value != method[key]:
            raise _refusal(path, f"method: its {key} is {method[key]!r}, not {value!r}")
    return method, stretch


def _read_block(archive: Any, cluster: int, numbers: list[int], wanted: Array) -> list[Block]:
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


def _read_rows(archive: Any, starts: list[int], first: int, stop: int) -> Any:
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


def load(
    path: PathLike, system: FineSystem, correctors: Correctors, particulars: Particulars
) -> MultiscaleSpace:
    """Read a space. Every rank reads its own part. Collective.

    If the boundary data, the source or the wells differ from the stored ones, their correctors
    are computed anew.
    """
    if system.coefficient is not system.problem.coefficient_values:
        # Release 0.1.0 left the pinches open. The patches that see one are solved again.
        leaky = FineSystem(system.problem, system.penalty, leaky=True)
        sums = fingerprint.fingerprints(leaky, None)["coefficient"]
        with on_all_ranks(system.comm), _opened(path) as (archive, _):
            is_leaky = fingerprint.agree(archive["fingerprint/coefficient"], sums)
        if is_leaky:
            closed = FineSystem(system.problem, system.penalty, leaky)
            return load(path, leaky, correctors, particulars).updated(closed, particulars)
    mesh, index = system.mesh, CoarseIndex(system)
    prints, extras = (
        fingerprint.fingerprints(system, correctors.layout.localization.stretch),
        fingerprint.of_particulars(system, particulars),
    )
    skeleton = distinct(mesh.dofs.numbers_of(mesh.outer_dofs[:, mesh.lattice.interior :]))
    wanted = np.concatenate([skeleton, multiplier_rows(mesh, mesh.outer).ravel()])
    touching = set(
        correctors.layout.seeing(np.isin(np.arange(len(mesh.inside)), mesh.outer)).tolist()
    )
    with on_all_ranks(mesh.comm), _opened(path) as (archive, header):
        for name, values in prints.items():
            if not fingerprint.agree(archive[f"fingerprint/{name}"], values):
                raise _refusal(path, name.replace("_", " "))
        same_extras = fingerprint.agree(archive["fingerprint/particulars"], extras)
        stored = defaultdict(list)
        for number, cluster in enumerate(header["blocks"]):
            if cluster in touching:
                stored[cluster].append(number)
        blocks = [
            b for k, numbers in stored.items() for b in _read_block(archive, k, numbers, wanted)
        ]
        rows = _read_rows(
            archive, header["matrix"], *index.ranges[mesh.comm.rank : mesh.comm.rank + 2]
        )
    interiors = Interiors(system)
    if not same_extras:
        blocks = [
            Block(b.cluster, b.rows, b.columns[kept], np.ascontiguousarray(b.values[:, kept]))
            for b in blocks
            if (kept := b.columns < index.size).any()
        ]
        blocks += correctors.of_particulars(system, index, interiors, particulars)
    basis = Basis(mesh, index, interiors, particulars, blocks)
    return MultiscaleSpace(
        system, correctors, basis, rows, solved=0 if same_extras else len(correctors.layout)
    )
