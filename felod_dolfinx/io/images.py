"""Images of phases: TIFF stacks by tifffile, other pictures by Pillow, and NumPy's files."""

import contextlib
import logging
import logging.handlers
import math
import re
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError

_TIFF = (".tif", ".tiff")
_SLICES = (*_TIFF, ".png", ".bmp", ".gif", ".jpg", ".jpeg", ".pgm", ".pbm", ".ppm")


def _require_room(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    remedy = "Save a part of it, or a coarser copy."
    require_memory(MPI.COMM_SELF, 2 * math.prod(shape) * itemsize, f"The image {path}", remedy)


def _of_colours(pixels: Array, path: Path) -> Array:
    """Return a grey's level, and for any other colour the code 0x1RRGGBB."""
    if pixels.shape[-1] in (2, 4):
        if pixels[..., -1].min() != pixels[..., -1].max():
            raise InputError(f"{path} is transparent in places. Give each phase a colour instead.")
        pixels = pixels[..., :-1]
    is_grey = (pixels == pixels[..., :1]).all(axis=-1)
    if is_grey.all():
        return pixels[..., 0]
    if pixels.dtype != np.uint8 or pixels.shape[-1] != 3:
        raise InputError(f"{path} has several channels. Save the phases as one.")
    return np.where(is_grey, pixels[..., 0], 2**24 + pixels @ np.array([2**16, 2**8, 1], "i4"))


@contextlib.contextmanager
def _stopping_at_damage(path: Path) -> Iterator[None]:
    """Raise what tifffile only logs before it returns a part of a damaged stack."""
    log, errors = logging.getLogger("tifffile"), logging.handlers.BufferingHandler(10**6)
    errors.setLevel(logging.ERROR)
    log.addHandler(errors)
    try:
        yield
    finally:
        log.removeHandler(errors)
    if errors.buffer:
        raise InputError(f"{path} is damaged or cut short: {errors.buffer[0].getMessage()}")


def _tiff_pages(path: Path) -> list[Array]:
    import tifffile

    with _stopping_at_damage(path), tifffile.TiffFile(path) as file:
        parts = []
        _require_room(path, (sum(each.nbytes for each in file.series),), 1)
        for series in file.series:
            pixels = series.asarray()
            # tifffile itself writes three or four slices as if they were colours.
            if "S" in series.axes and (series.axes[-1] == "S" or not file.is_shaped):
                pixels = _of_colours(np.moveaxis(pixels, series.axes.index("S"), -1), path)
            if sum(size > 1 for size in pixels.shape[:-2]) > 1:
                raise InputError(f"{path} has the axes {series.axes}. Save one channel and time.")
            parts += list(pixels.reshape(-1, *pixels.shape[-2:]))
        return parts


def _other_pages(path: Path) -> list[Array]:
    from PIL import Image, ImageSequence

    with Image.open(path) as file:
        _require_room(path, (*file.size, getattr(file, "n_frames", 1)), 4)
        pages = (
            np.array(page.convert("RGBA") if page.mode == "P" else page)
            for page in ImageSequence.Iterator(file)
        )
        return [_of_colours(page, path) if page.ndim == 3 else page for page in pages]


def _require_no_gap(files: list[Path]) -> None:
    """Refuse slices whose last numbers do not rise in equal steps."""
    numbers = [int(["0", *re.findall(r"\d+", each.stem)][-1]) for each in files]
    if len(steps := np.diff(numbers)) and (is_odd := steps != np.median(steps)).any():
        before, after = files[is_odd.argmax() :][:2]
        raise InputError(
            f"{before.parent} has {after.name} after {before.name}. A slice is missing there, or "
            "a picture is no slice. Number them in equal steps."
        )


def _read(path: Path) -> Array:
    if path.suffix.lower() == ".npy":
        stored = np.load(path, mmap_mode="r")
        _require_room(path, stored.shape, stored.itemsize)
        return np.array(stored)
    files = [path]
    if path.is_dir():
        import natsort

        listed = (each for each in path.iterdir() if not each.name.startswith("."))
        slices = [each for each in listed if each.suffix.lower() in _SLICES]
        files = natsort.natsorted(slices, key=lambda each: each.name.lower())
        if len({each.suffix.lower() for each in files}) != 1:
            raise InputError(f"{path} must hold slices of one format, such as .tif or .png.")
        _require_no_gap(files)
    pages: list[Array] = []
    for file in files:
        pages += _tiff_pages(file) if file.suffix.lower() in _TIFF else _other_pages(file)
        if file == files[0]:
            _require_room(path, (len(files) * len(pages), *pages[0].shape), pages[0].itemsize)
        if pages[-1].shape != pages[0].shape:
            raise InputError(f"{file} has a slice of another size than the first one.")
    return np.stack(pages).T if len(pages) > 1 else pages[0].T


def read_image(path: PathLike) -> Array:
    """Return the phases of a scan, indexed [x, y] or [x, y, z].

    A picture's rows run along x, its first row has y = 0, and each page is one z. A grey pixel
    gives its level, and one in colour gives 0x1RRGGBB.

    Args:
        path: A TIFF stack, a single picture such as a PNG, a folder of slices, or a .npy file. The
            slices are taken in the order of the numbers in their names. A .npy file must be
            indexed as the result.

    Note:
        Each rank that calls it reads the whole file.
    """
    try:
        image = _read(Path(path))
    except InputError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise InputError(f"{path} cannot be read as an image: {error}") from error
    if image.ndim not in (2, 3) or image.dtype.kind not in "biuf":
        raise InputError(f"{path} is no image: it holds {image.dtype} in the shape {image.shape}.")
    return image.astype(np.uint8) if image.dtype == bool else image
