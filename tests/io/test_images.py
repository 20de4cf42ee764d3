"""Scans as their programs save them."""

import contextlib

import numpy as np
import pytest
import tifffile
from image_cases import foam
from PIL import Image

import felod_dolfinx as felod

IMAGE = 85 * foam((7, 5, 12))
PAGES = IMAGE.T


def slices(folder, suffix, mode):
    for z, page in enumerate(PAGES):
        Image.fromarray(page).convert(mode).save(folder / f"Scan 3 slice{z}{suffix}")
    (folder / "notes.txt").write_text("voxels of 1 µm")
    (folder / f"._Scan 3 slice0{suffix}").write_text("a Mac's")
    return folder


def stack(folder, pages=PAGES, **options):
    tifffile.imwrite(folder / "scan.TIF", pages, **options)
    return folder / "scan.TIF"


def appended(folder):
    return [stack(folder, page, append=True) for page in PAGES][0]


def by_pillow(folder):
    first, *rest = map(Image.fromarray, PAGES)
    first.save(folder / "scan.tiff", save_all=True, append_images=rest, compression="tiff_lzw")
    return folder / "scan.tiff"


@pytest.mark.parametrize(
    "save",
    [
        stack,
        appended,
        by_pillow,
        lambda folder: stack(folder, imagej=True, truncate=True),
        lambda folder: stack(folder, PAGES.astype(">u2"), compression="zlib", bigtiff=True),
        lambda folder: stack(folder, PAGES.astype(float)),
        lambda folder: stack(folder, PAGES[..., None].repeat(3, axis=3), photometric="rgb"),
        lambda folder: slices(folder, ".png", "L"),
        lambda folder: slices(folder, ".png", "P"),
        lambda folder: slices(folder, ".PNG", "RGBA"),
        lambda folder: slices(folder, ".bmp", "RGB"),
        lambda folder: slices(folder, ".tif", "L"),
        lambda folder: np.save(folder / "scan.npy", IMAGE) or folder / "scan.npy",
    ],
)
def test_each_way_of_saving_gives_the_same_image(tmp_path, save):
    assert np.array_equal(felod.io.read_image(save(tmp_path)), IMAGE)


def test_one_picture_is_flat_and_its_colours_are_phases(tmp_path):
    Image.fromarray(np.array([[[255, 0, 0], [0, 0, 255], [9, 9, 9]]], "u1")).save(
        tmp_path / "a.png"
    )
    assert felod.io.read_image(tmp_path / "a.png").tolist() == [[0x1FF0000], [0x10000FF], [9]]
    Image.fromarray(PAGES[0] > 0).save(tmp_path / "b.tif", compression="group4")
    assert np.array_equal(felod.io.read_image(tmp_path / "b.tif"), IMAGE[..., 0] > 0)


def test_bad_files_are_named(tmp_path, monkeypatch):
    def refused(path, message):
        with pytest.raises(felod.InputError, match=message):
            felod.io.read_image(path)

    refused(tmp_path, "must hold slices")
    refused(tmp_path / "none.tif", "No such file")
    refused(stack(tmp_path, np.zeros((2, 5, 6, 7), "u1"), imagej=True), "one channel")
    for options in ({}, {"imagej": True}, {"metadata": None, "compression": "zlib"}):
        whole = stack(tmp_path, **options).read_bytes()
        for share in (0.3, 0.6, 0.9):
            (tmp_path / "cut.tif").write_bytes(whole[: int(share * len(whole))])
            with contextlib.suppress(felod.InputError):  # the end may hold no pixels
                assert np.array_equal(felod.io.read_image(tmp_path / "cut.tif"), IMAGE)
    (folder := tmp_path / "slices").mkdir()
    (slices(folder, ".png", "L") / "Scan 3 slice4.png").rename(folder / "Scan 3 slice12.png")
    refused(folder, "after Scan 3 slice3.png")
    Image.fromarray(PAGES[0].T).save(folder / "Scan 3 slice4.png")
    refused(folder, "slice4.png has a slice of another size")
    monkeypatch.setenv("FELOD_MEMORY_GB", "1e-7")
    refused(stack(tmp_path), "needs about")
