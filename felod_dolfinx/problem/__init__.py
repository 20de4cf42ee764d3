"""Descriptions of a problem: coefficient, source, boundary data and wells."""
