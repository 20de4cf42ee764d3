"""Time steps: in the multiscale space where it can follow, and on the fine mesh where not."""
