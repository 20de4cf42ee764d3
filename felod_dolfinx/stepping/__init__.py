"""Runs in time: a few rational Krylov vectors hold the history, and the steps are taken on them.

`schedule` cuts the time where something changes, and `spans` gives each part of it a shift σ.
`resolvent` solves with A + σM, and `krylov` holds its solutions. `forcing` projects the data on
them, and `reduced` takes the steps. `evolution` records the results.
"""
