"""The paper's definitions in plain dense algebra, from the fine cells' coordinates alone."""

import itertools
import math

import numpy as np
import scipy.linalg


class Dense:
    """IPCDG and FE-LOD with zero boundary values and f = 1."""

    def __init__(self, mesh, coefficient, preset):
        self.mesh, dim, size = mesh, mesh.dim, mesh.dofs.size
        x, cells, inside = mesh.x, mesh.cells, mesh.inside[mesh.parent]
        values = coefficient(np.pad(x[cells].mean(axis=1), ((0, 0), (0, 3 - dim))).T)
        tensors = (
            values[:, None, None] * np.eye(dim) if values.ndim == 1 else np.moveaxis(values, -1, 0)
        )
        affine = np.concatenate([np.ones((len(cells), dim + 1, 1)), x[cells]], axis=2)
        slopes = np.linalg.inv(affine)[:, 1:].transpose(0, 2, 1)
        volumes = np.abs(np.linalg.det(affine)) / math.factorial(dim)
        #: For each coarse cell, the terms of its combined element as (unknowns, matrix).
        self.terms = {cell: [] for cell in range(len(mesh.inside))}
        self.mass, self.load = np.zeros((size, size)), np.zeros(size)
        facets = {}
        for t, dofs in enumerate(cells):
            self.terms[mesh.parent[t]].append(
                (dofs, volumes[t] * slopes[t] @ tensors[t] @ slopes[t].T)
            )
            self.mass[np.ix_(dofs, dofs)] += (
                volumes[t] * (1 + np.eye(dim + 1)) / (dim + 1) / (dim + 2)
            )
            self.load[dofs] += volumes[t] / (dim + 1)
            for i in range(dim + 1):
                key = tuple(sorted(map(tuple, np.round(x[np.delete(dofs, i)], 9))))
                facets.setdefault(key, []).append((t, i))
        rim = {point for key, sides in facets.items() if len(sides) == 1 for point in key}
        self.free = np.array([tuple(point) not in rim for point in np.round(x, 9)])
        for sides in facets.values():
            if len(sides) == 2 and inside[sides[0][0]] != inside[sides[1][0]]:
                (t, i), (s, _) = sorted(sides, key=lambda side: not inside[side[0]])
                normal = -slopes[t, i] / np.linalg.norm(slopes[t, i])
                area = dim * volumes[t] * np.linalg.norm(slopes[t, i])
                k = np.array([normal @ tensors[c] @ normal for c in (t, s)])
                w = [0.5, 0.5] if preset == "paper" else k[::-1] / k.sum()
                sigma = 10 / (area if dim == 2 else np.sqrt(2 * area))
                if preset != "paper":
                    sigma = 10 * area * (w**2 * k / volumes[[t, s]]).sum()
                flux = np.concatenate(
                    [w[j] * slopes[c] @ tensors[c] @ normal for j, c in enumerate((t, s))]
                )
                nodes = np.delete(affine[t], i, axis=0)
                jump = np.hstack(
                    [nodes @ np.linalg.inv(affine[t]), -nodes @ np.linalg.inv(affine[s])]
                )
                cross = area * np.outer(jump.mean(axis=0), flux)
                penalty = sigma * area * jump.T @ (1 + np.eye(dim)) @ jump / dim / (dim + 1)
                self.terms[mesh.parent[s]].append(
                    (np.append(cells[t], cells[s]), penalty - cross - cross.T)
                )
        self.matrix = self.sum_of(self.terms)
        self.inner = np.isin(np.arange(size), cells[inside])
        self.hats = np.zeros((size, len(mesh.topology.x)))
        for cell in np.flatnonzero(~mesh.inside):
            dofs = np.unique(cells[mesh.parent == cell])
            corners = np.column_stack([np.ones(dim + 1), mesh.topology.corners[cell]])
            weights = np.column_stack([np.ones(len(dofs)), x[dofs]]) @ np.linalg.inv(corners)
            self.hats[np.ix_(dofs, mesh.topology.cells[cell])] = np.round(weights, 13)
        self.vertices = np.flatnonzero(self.hats[self.free].max(axis=0) > 1 - 1e-9)

    def sum_of(self, coarse_cells):
        matrix = np.zeros(self.mass.shape)
        for dofs, block in itertools.chain(*(self.terms[cell] for cell in coarse_cells)):
            matrix[np.ix_(dofs, dofs)] += block
        return matrix

    def galerkin(self, basis):
        return basis @ np.linalg.solve(basis.T @ self.matrix @ basis, basis.T @ self.load)

    def reference(self):
        return self.galerkin(np.eye(len(self.free))[:, self.free])

    def basis(self, clusters, layers, all_constraints):
        mesh, coarse = self.mesh, self.mesh.topology.cells
        plain = np.hstack(
            [self.hats[:, self.vertices], np.eye(len(self.free))[:, self.inner & self.free]]
        )
        basis = plain.copy()
        for cluster in clusters:
            patch = np.isin(np.arange(len(coarse)), cluster)
            for _ in range(layers):
                patch = np.isin(coarse, coarse[patch]).any(axis=1) & ~mesh.inside
            beyond = np.isin(np.arange(len(self.free)), mesh.cells[~patch[mesh.parent]])
            dofs = np.flatnonzero(self.free & ~beyond)
            vertices = self.vertices
            if not all_constraints:
                vertices = np.setdiff1d(vertices, coarse[~patch & ~mesh.inside])
            kernel = scipy.linalg.null_space(self.hats[:, vertices].T @ self.mass[:, dofs], 1e-11)
            local = kernel.T @ self.matrix[np.ix_(dofs, dofs)] @ kernel
            basis[dofs] -= kernel @ np.linalg.solve(
                local, kernel.T @ self.sum_of(cluster)[dofs] @ plain
            )
        return basis
