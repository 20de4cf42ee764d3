"""Run the paper's Examples 1 to 5, and print our figures beside the published ones.

    ./run mpirun -n 2 python demos/paper_examples.py --full

Without --full the meshes are reduced, and each demo says so.
"""

import runpy
from pathlib import Path

from drawing import say

DEMOS = {
    "layers": "Example 1: Table 1",
    "convergence": "Example 1: the convergence in H",
    "corner_and_channels": "Examples 2 and 3",
    "wells": "Examples 4 and 5",
}

for name, title in DEMOS.items():
    say(f"\n## {title}\n")
    runpy.run_path(str(Path(__file__).with_name(f"demo_{name}.py")))
