"""What is derived from a solution: errors, fluxes and effective permeability."""
