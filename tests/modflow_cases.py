"""Seeded MODFLOW 6 models of aquifers between aquitards, and the case file of each."""

import json

import numpy as np

from felod_dolfinx.command.main import main

THICKNESS, WIDTH, CELLS, DAYS = np.array([30.0, 3, 20, 2, 15]), 100.0, 21, 20.0
#: The layer, row and column of the well, and of probes that are too far for its near field.
WELL, PROBES = (4, 10, 14), [(4, 1, 14), (2, 19, 20), (0, 0, 3), (1, 10, 4)]


def centre(layer, row, column):
    height = THICKNESS[layer:].sum() - THICKNESS[layer] / 2
    return [WIDTH * (column + 0.5), WIDTH * (CELLS - row - 0.5), float(height)]


def write_model(flopy, folder, seed, steps=1, **npf):
    """A lake holds the first column. The top layer is missing in the east, where it rains too."""
    rng, shape = np.random.default_rng(seed), (len(THICKNESS), CELLS, CELLS)
    k = rng.lognormal(0, 0.7, shape) * np.array([25, 0.01, 10, 0.005, 15])[:, None, None]
    active = np.ones(shape, dtype=int)
    active[0, :, 12:] = 0
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, nper=3, perioddata=[(DAYS, steps, 1.0)] * 3)
    flopy.mf6.ModflowIms(simulation, inner_dvclose=1e-9, outer_dvclose=1e-8, inner_maximum=500)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    levels = THICKNESS.sum() - THICKNESS.cumsum()
    sizes = {"nlay": shape[0], "nrow": CELLS, "ncol": CELLS, "delr": WIDTH, "delc": WIDTH}
    flopy.mf6.ModflowGwfdis(model, **sizes, top=THICKNESS.sum(), botm=levels, idomain=active)
    flopy.mf6.ModflowGwfnpf(model, k=k, k33=k / 5, **{"icelltype": 1} | npf)
    flopy.mf6.ModflowGwfic(model, strt=80.0)
    flopy.mf6.ModflowGwfsto(model, ss=1e-4, transient={0: True})
    lake = [((layer, row, 0), 80.0) for layer in range(shape[0]) for row in range(CELLS)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=lake)
    flopy.mf6.ModflowGwfwel(model, stress_period_data=[(WELL, -1500.0)])
    flopy.mf6.ModflowGwfrcha(model, recharge=1e-3, irch=active.argmax(axis=0))
    flopy.mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "LAST")])
    simulation.write_simulation(silent=True)
    return simulation


def run_case(folder, *flags, rate=-1500.0):
    """Run the model's case. Return the status, and the probes' heads and the summary if it ran."""
    (folder / "case.toml").write_text(f"""
mesh.cells = [{CELLS}, {CELLS}, {len(THICKNESS)}]
coefficient.file = "mfsim.nam"
boundary = {{ zmax.flux = -1e-3, default.flux = 0 }}
inner.lake = {{ value = 80.0, where = "x < {WIDTH}" }}
time = {{ step = {DAYS}, steps = 3, capacity = 1e-4, initial = 80.0 }}
output.probes = {[centre(*cell) for cell in PROBES]}
[[wells]]
name = "w"
position = {centre(*WELL)[:2]}
interval = [0, 15]
radius = 0.2
rate = {rate}
""")
    if status := main(["run", str(folder / "case.toml"), "--out", str(folder / "out"), *flags]):
        return status, None, None
    heads = np.loadtxt(folder / "out" / "history.csv", delimiter=",", skiprows=1)[:, -len(PROBES) :]
    return status, heads, json.loads((folder / "out" / "summary.json").read_text())
