"""How a well meets the fine mesh: its segments, and where their flow enters."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.wells.singularity import Singularity
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array, Sparse, label_rows
from felod_dolfinx.runtime.exceptions import InputError


@dataclass(frozen=True)
class Contacts:
    """The pieces of a line that lie in one cell each. Cells that share a piece each have it.

    Attributes:
        cell: The cell.
        span: Where the piece starts and ends, from 0 to 1 along the line.
        weights: The barycentric coordinates of its middle.
        length: Its length; 1 if the line is a point.
    """

    cell: Array
    span: Array
    weights: Array
    length: Array

    @classmethod
    def of(cls, corners: Array, ends: Array, parts: int) -> "Contacts":
        """Cut a line at the facets of some cells, and into so many equal parts."""
        start, end = ends
        low, high = simplex.clip(corners, start, end, slack=0.0)
        if (start == end).all():
            cell, span = np.arange(len(corners)), np.tile([0.0, 1.0], (len(corners), 1))
        else:
            cuts = np.concatenate([low, high, np.linspace(0, 1, parts + 1)])
            cuts = np.sort(np.clip(cuts, 0, 1))
            spans = np.column_stack([cuts[:-1], cuts[1:]])[np.diff(cuts) > 1e-6 / parts]
            middle = spans.mean(axis=1, keepdims=True)
            piece, cell = np.nonzero((low < middle) & (middle < high))
            span = spans[piece]
        middle = start + span.mean(axis=1, keepdims=True) * (end - start)
        weights = simplex.barycentric(corners[cell], middle)
        weights[weights < 10 * simplex.TOLERANCE] = 0.0
        length = np.diff(span)[:, 0] * (np.linalg.norm(end - start) or 1.0)
        return cls(cell, span, weights / weights.sum(axis=1, keepdims=True), length)

    def exposure(self, corners: Array, metric: Array) -> Array:
        """Return each one's length times the share of the angle around it that its cell has."""
        slopes = simplex.gradients(corners[self.cell])
        return self.length * simplex.angle_fractions(slopes, self.weights, metric)


class Completion:
    """A well cut into segments, each with a rate of its own. The same on every rank.

    A point is one segment; a line has one for about each fine cell along it. Within a segment
    the flow enters the cells in proportion to their length, angle and permeability.

    Attributes:
        ends: The well's two ends.
        tensor: K, the mean of A over the cells at the well.
        singularity: φ for that K.
        spans: Where each segment starts and ends, from 0 to 1 along the well.
        exposures: Its length, times the share of the angle around it that is in active cells.
        strengths: Its rate when the pressure is φ: the exposure times the cells' A over K.
        compartments: The compartment that it lies in.
        segment, cell, share: For each contact: its segment, its fine cell's global number, and
            its share of the segment's rate.
        weights: The weights of its cell's corners.
        corners, tensors: The corners of its cell, and A at the well there.

    Note:
        The constructor is collective.
    """

    def __init__(self, problem: DiffusionProblem, well: Well) -> None:
        mesh = problem.mesh
        self.well = well
        self.ends = start, end = problem.well_ends[well.name]
        met, tensors = problem.at_wells[well.name]
        if problem.active is not None:
            met, tensors = met[problem.active[met]], tensors[problem.active[met]]
        own = np.tile(np.eye(mesh.dim + 1), (len(met), 1))  # each corner's weight, where pinched
        own = problem.pinches.nodal_weights(met.repeat(mesh.dim + 1), own)
        own = own.reshape(len(met), mesh.dim + 1, mesh.dim + 1)
        kept = mesh.cells[met, own.sum(axis=1).argmax(axis=1)]
        found = mesh.cell_index.first + met, mesh.x[mesh.cells[met]], tensors, own
        parts = mesh.comm.allgather((*found, problem.compartments.of_dofs[kept]))
        numbers, corners, tensors, own, compartments = map(np.concatenate, zip(*parts, strict=True))
        if len(numbers) == 0:
            raise InputError(f"Well '{well.name}' lies in inactive cells only. Move it.")

        length = np.linalg.norm(end - start)
        extent = np.median(np.ptp(corners @ (end - start), axis=1))
        count = max(1, int(length**2 / extent + 0.499)) if length else 1
        contacts = Contacts.of(corners, self.ends, count)
        if len(contacts.cell) == 0:
            raise InputError(f"Well '{well.name}' only grazes the active cells. Move it.")
        tensors, compartments = tensors[contacts.cell], compartments[contacts.cell]
        self.cell = numbers[contacts.cell]
        self.corners = corners[contacts.cell]
        self.weights = np.einsum("ci,cij->cj", contacts.weights, own[contacts.cell])

        self.tensors = tensors
        plain = contacts.exposure(corners, np.eye(mesh.dim))
        self.tensor = np.average(tensors, axis=0, weights=plain)
        self.singularity = Singularity(start, end, self.tensor)
        exposures = contacts.exposure(corners, self.tensor)
        flows = exposures * self.singularity.strengths(tensors)

        part = (contacts.span.mean(axis=1) * count).astype(int)
        self.segment, segments = label_rows(np.column_stack([part, compartments]))
        self.exposures = np.bincount(self.segment, exposures)
        self.strengths = np.bincount(self.segment, flows)
        self.share = flows / self.strengths[self.segment]
        self.compartments = compartments[np.unique(self.segment, return_index=True)[1]]
        self.spans = np.tile([1.0, 0.0], (segments, 1))
        np.minimum.at(self.spans[:, 0], self.segment, contacts.span[:, 0])
        np.maximum.at(self.spans[:, 1], self.segment, contacts.span[:, 1])

    def __len__(self) -> int:
        """Return the number of segments."""
        return len(self.strengths)

    @property
    def is_point(self) -> bool:
        """Whether the well is a point, and no line."""
        return bool((self.ends[0] == self.ends[1]).all())

    @property
    def radius(self) -> float:
        """The radius that the bore acts as: r e⁻ˢ for the skin s."""
        return float(self.well.radius * np.exp(-self.well.skin))

    @property
    def conductances(self) -> Array:
        """Each segment's permeability times its length, for which a sphere has its diameter."""
        values = self.singularity.conductivity * self.strengths
        is_sphere = self.is_point and len(self.tensor) == 3
        return values * 2 * self.singularity.stretched_radius(self.radius) if is_sphere else values

    @property
    def segment_ends(self) -> Array:
        """The two ends of each segment."""
        return self.ends[0] + self.spans[:, :, None] * (self.ends[1] - self.ends[0])

    def runs(self) -> list[Array]:
        """Split the segments where inactive cells or a gap in the domain interrupt the well."""
        apart = np.abs(self.spans[1:, 0] - self.spans[:-1, 1]) > 1e-5
        apart |= np.diff(self.compartments) != 0
        return np.split(np.arange(len(self)), np.flatnonzero(apart) + 1)

    def matrix(self, rows: Array, size: int, chosen: Array | slice = slice(None)) -> Sparse:
        """Return the loads of unit rates, one column for each segment.

        Args:
            rows: The row of each corner of each chosen contact's cell.
            size: The number of rows.
            chosen: The contacts that count.
        """
        entries = (self.share[chosen, None] * self.weights[chosen]).ravel()
        at = rows.ravel(), self.segment[chosen].repeat(self.weights.shape[1])
        matrix = scipy.sparse.csc_array((entries, at), (size, len(self)))
        matrix.eliminate_zeros()
        return matrix
