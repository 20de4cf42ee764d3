"""Files that we do not read, known by their first bytes or their suffix."""

import re
from pathlib import Path

from felod_dolfinx.runtime.exceptions import InputError

_CSV = "Save the sheet as CSV."
_RASTER = "Convert it to a GeoTIFF, as gdal_translate does."
_ARRAY = "Save the array that you need with numpy.save."
_MESH = "Convert it to a gmsh or XDMF mesh, as `meshio convert` does."
_KINDS = [
    (rb"PK\x03\x04(?s:.*)(xl/|\[Content_Types\]|opendocument)", "an office document", _CSV),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook or a like document", _CSV),
    (rb"PK\x03\x04", "a zip archive", "Unpack it."),
    (rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!", "a packed file", "Unpack it."),
    (rb"MATLAB \d", "a MATLAB file", _ARRAY),
    (rb"\x89HDF", "an HDF5 or NetCDF-4 file", f"{_ARRAY} For a mesh, give its .xdmf file."),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _ARRAY),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", _ARRAY),
    (rb"%PDF", "a PDF document", "Give the data itself."),
    (rb"PAR1", "a Parquet table", "Save it as CSV."),
    (rb"\x80[\x02-\x05][\x95\x63\x7d\x5d]", "a Python pickle", _ARRAY),
    (rb"\x00\x00\x27\x0a", "a shapefile", "Rasterise it, as gdal_rasterize does."),
    (rb"SQLite format", "a GeoPackage or another SQLite database", _RASTER),
    (rb"DS(AA|BB|RB)\b", "a Surfer grid", _RASTER),
    (rb"(!.*\n)*@.*,\s*GRID\s*,", "a ZMAP grid", _RASTER),
    (rb"EHFA_HEADER", "an ERDAS image", _RASTER),
    (rb"roff-(asc|bin)", "a ROFF grid", "Export it as GRDECL."),
    (
        rb"\x00\x00\x00\x10[A-Z]| ?'[A-Z ]{8}' +\d+ +'(INTE|REAL|CHAR|DOUB)'",
        "an Eclipse result file, such as EGRID or INIT",
        "Give the deck or a GRDECL file.",
    ),
    (rb"(#.*\n)*~V", "a LAS well log", "Give data on a grid."),
    (rb"version \S+git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (rb"# vtk DataFile|(<\?xml.*\s*)?<VTKFile", "a VTK file", f"{_MESH} Or: {_ARRAY}"),
    (rb"\s*\((0|1|2|10) ", "a Fluent mesh", _MESH),
    (rb"\s*MeshVersionFormatted", "a Medit mesh", _MESH),
    (rb"(?i)\s*(<!DOCTYPE html|<html)", "a web page", "Download the file that it links to."),
    (rb'\s*(\{\s*"|\[\s*[\[{\d-])', "JSON", _ARRAY),
]
_SUFFIXES = {
    (".hds", ".cbc", ".cbb", ".ddn", ".grb"): ("a MODFLOW result file", "Give the name file."),
    (".geo", ".step", ".stp", ".stl", ".brep", ".iges"): ("a geometry", "Mesh it with gmsh."),
    (".inp", ".med", ".unv", ".exo", ".bdf", ".vol"): ("a mesh of another program", _MESH),
    (".flt", ".bil", ".adf", ".img"): ("a binary raster", _RASTER),
}


def suffix_of(path: Path) -> str:
    """Return the suffix in small letters, and for a gzipped file that of its content."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def refuse_by_content(head: bytes, path: Path) -> None:
    """Name a file of a known kind that we do not read."""
    for pattern, kind, remedy in _KINDS:
        if re.match(pattern, head[:4096]):
            raise InputError(f"{path} is {kind}, which is not supported. {remedy}")


def refuse_by_suffix(path: Path) -> None:
    """Do the same for a file whose content has not told."""
    for suffixes, (kind, remedy) in _SUFFIXES.items():
        if suffix_of(path) in suffixes:
            raise InputError(f"{path} is {kind}, which is not supported. {remedy}")
