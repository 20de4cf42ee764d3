"""With source correctors only the localisation error remains, and it falls exponentially in L."""

from drawing import options
from paper import table, table1_problem

import felod_dolfinx as felod

options(__doc__)
problem = table1_problem()
reference = felod.solve_reference(problem)

rows = []
for layers in (1, 3, 5, 7, 9, 11, 13):
    solvers = [
        felod.FELOD(problem, layers=layers, cluster_size=0, source_correctors=on)
        for on in (False, True)
    ]
    rows.append(
        [layers, *(felod.relative_errors(solver.solve(), reference).energy for solver in solvers)]
    )
table("Energy error on Table 1's case, f = 1", ["L", "plain", "with source correctors"], rows)
