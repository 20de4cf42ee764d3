"""MPI patterns: errors on all ranks, messages by destination, and sums over the ranks."""

import contextlib
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import numpy.typing as npt
import scipy  # its subpackages load on first use

from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of
from felod_dolfinx.runtime.exceptions import FelodError, InputError, warn

#: The package's communicators, each with a second one for waits that may be in vain.
_own_communicators: list[tuple[MPI.Comm, MPI.Comm]] = []
_PATIENCE = 30.0  # seconds


def own_communicator(comm: MPI.Comm) -> MPI.Comm:
    """Return the package's one communicator for the ranks of `comm`. Collective.

    Every DOLFINx mesh has a communicator of its own, which dies with it. PETSc can only free
    dropped objects on one that lives on.
    """
    for known, _ in _own_communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _own_communicators.append((comm.Dup(), comm.Dup()))
    return _own_communicators[-1][0]


def _aside(comm: MPI.Comm) -> MPI.Comm:
    return next(second for own, second in _own_communicators if own == comm)


def _arrives(request: MPI.Request) -> bool:
    """Wait for a request, and tell whether it has ended before patience has."""
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-5)
    return True


def expect_all_ranks(comm: MPI.Comm, call: str) -> None:
    """Wait for all ranks to make a call, and say what is wrong if they take long. Collective."""
    if not _arrives(arrived := _aside(comm).Ibarrier()):
        warn(
            f"Rank {comm.rank} has waited {_PATIENCE:g} s for the others to call {call}. It is "
            "collective: call it on every rank, and then print its result on one."
        )
        arrived.Wait()


def _portable(error: Exception) -> Exception:
    """Return the error, or a plain copy of it if it would not survive the trip to other ranks."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return FelodError(f"{type(error).__name__}: {error}")
    return error


@contextlib.contextmanager
def on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    Note:
        Collective. The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        comm.allreduce(True, op=MPI.LOR)
        comm.allgather(_portable(error))
        raise
    if comm.allreduce(False, op=MPI.LOR):
        raise next(error for error in comm.allgather(None) if error is not None)


def call_on_all_ranks(comm: MPI.Comm, function: Callable[..., object], *arguments: object) -> None:
    """Call a user's function, which may communicate, and raise on every rank what it does on any.

    If the other ranks wait inside it for the one that has failed, nothing can reach them, and the
    whole job is ended.

    Note:
        Collective.
    """
    failure = None
    try:
        function(*arguments)
    except Exception as error:
        failure = error
    has_failed = np.array([failure is not None])
    request = _aside(comm).Iallreduce(MPI.IN_PLACE, has_failed, op=MPI.LOR)
    if failure is not None and not _arrives(request):
        traceback.print_exception(failure)
        sys.stderr.write(f"Rank {comm.rank} ends the job, as the others wait for it in there.\n")
        comm.Abort(1)
    request.Wait()
    if has_failed[0]:
        with on_all_ranks(comm):
            if failure is not None:
                raise failure


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give its result or its error to all. Collective."""
    with on_all_ranks(comm):
        result = work() if comm.rank == 0 else None
    return pkl5.Intracomm(comm).bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def exchange[T](comm: MPI.Comm, outgoing: Mapping[int, T]) -> dict[int, T]:
    """Send each value to the rank that is its key; return what arrives, by sender. Collective."""
    senders = comm.alltoall([rank in outgoing for rank in range(comm.size)])
    large = pkl5.Intracomm(comm)
    requests = [large.isend(item, int(to)) for to, item in outgoing.items() if to != comm.rank]
    incoming = {
        sender: outgoing[sender] if sender == comm.rank else large.recv(source=sender)
        for sender in np.flatnonzero(senders).tolist()
    }
    pkl5.Request.waitall(requests)
    return incoming


def in_turn[T](comm: MPI.Comm, item: T, consume: Callable[[T], None]) -> None:
    """Let rank 0 consume every rank's item, holding one at a time. Collective."""
    large = pkl5.Intracomm(comm)
    for rank in range(comm.size):
        if comm.rank == rank > 0:
            large.send(item, 0)
        arrived = large.recv(source=rank) if comm.rank == 0 < rank else item
        with on_all_ranks(comm):
            if comm.rank == 0:
                consume(arrived)


def total(comm: MPI.Comm, values: npt.ArrayLike) -> Array:
    """Sum an array of floats over the ranks. Collective."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def bounding_box(comm: MPI.Comm, x: Array) -> Array:
    """Return the lower and the upper corner of all ranks' points. Collective."""
    ends = np.array(
        [x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)], dtype=np.float64
    )
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MIN)
    return ends * [[1], [-1]]


def rank_ranges(comm: MPI.Comm, count: int) -> Array:
    """Return where each rank's items start, and last where they all end. Collective."""
    return offsets_of(np.array(comm.allgather(count)))


def owners_of(ranges: Array, indices: Array) -> Array:
    """Return the rank whose range holds each global index."""
    return np.searchsorted(ranges, indices, side="right") - 1


def sum_rows(comm: MPI.Comm, local: Sparse, indices: Array, ranges: Array) -> Sparse:
    """Sum the ranks' sparse matrices into one whose rows are distributed. Collective.

    For a matrix that is summed once, PETSc's assembly from triplets takes five times as long.

    Args:
        comm: The ranks.
        local: This rank's square CSR matrix.
        indices: The global index of each of its rows and columns.
        ranges: The ranks' ranges of global rows.

    Returns:
        The owned rows as a CSR matrix with global columns.
    """
    size = int(ranges[-1])
    numbers = indices.astype(np.int32 if size < 2**31 else np.int64)
    shape = len(indices), size
    return moved_rows(
        comm,
        scipy.sparse.csr_array((local.data, numbers[local.indices], local.indptr), shape),
        indices,
        ranges,
    )


def moved_rows(comm: MPI.Comm, wide: Sparse, indices: Array, ranges: Array) -> Sparse:
    """Do the same for rows that have global columns already, of any number. Collective."""
    size = wide.shape[1]
    owners = owners_of(ranges, indices)
    outgoing = {}
    for rank in np.flatnonzero(np.bincount(owners)).tolist():
        rows = np.flatnonzero(owners == rank)
        rows = rows[np.argsort(indices[rows], kind="stable")]
        outgoing[rank] = (indices[rows] - ranges[rank], wide[rows])
    del wide
    owned_size = int(ranges[comm.rank + 1] - ranges[comm.rank])
    result = scipy.sparse.csr_array((owned_size, size))
    for rows, part in exchange(comm, outgoing).values():
        indptr = np.zeros(owned_size + 1, dtype=part.indptr.dtype)
        indptr[rows + 1] = np.diff(part.indptr)
        np.cumsum(indptr, out=indptr)
        spread = scipy.sparse.csr_array((part.data, part.indices, indptr), result.shape)
        spread.sort_indices()
        result = result + spread if result.nnz else spread
    return result


def nearest(comm: MPI.Comm, places: Array, point: npt.ArrayLike) -> Array:
    """Return a column with a one at the nearest of all ranks' coarse places. Collective."""
    distances = np.linalg.norm(places - point, axis=1)
    least, unit = comm.allgather(distances.min(initial=np.inf)), np.zeros((len(places), 1))
    if min(least) == np.inf:
        raise InputError("The coarse space is empty. Use more coarse cells.")
    if np.argmin(least) == comm.rank:
        unit[distances.argmin()] = 1.0
    return unit
