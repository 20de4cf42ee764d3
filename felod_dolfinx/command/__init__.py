"""The case file and the `felod` command: a thin layer over the library."""
