"""Named arrays, from NumPy's and MATLAB's files and from folders of images."""

import io
import re
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import h5py
import numpy as np
from PIL import Image, ImageOps
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.sparse import issparse

from ..errors import InputError, listing, warn
from .formats import READABLE, Source

UNNAMED = ""  # the name of the one array in an .npy file, or in a folder with no subfolders
IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".pgm", ".webp")


def read_arrays(source: Source) -> dict[str, np.ndarray]:
    """Every array in the file. One of pickled objects is never run, and comes back empty."""
    if source.kind == "images":
        return _from_folder(source.path)
    try:
        return (_from_matlab if source.kind == "matlab" else _from_numpy)(source.content)
    except (ValueError, TypeError, EOFError, OSError, BadZipFile, MatReadError, zlib.error):
        kind = "MATLAB" if source.kind == "matlab" else "NumPy"
        raise InputError(f"{source.path} is damaged, or is not a {kind} file of numbers") from None


def natural(name: str) -> list[int | str]:
    """Sorts `x2` before `x10`."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _from_numpy(content: bytes) -> dict[str, np.ndarray]:
    loaded = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {UNNAMED: loaded}
    arrays = {}
    for name in loaded:
        try:
            arrays[name] = loaded[name]
        except ValueError:
            arrays[name] = np.empty(0, object)
    return arrays


def _from_matlab(content: bytes) -> dict[str, np.ndarray]:
    arrays: dict[str, Any] = {}
    if content.startswith(b"MATLAB 7.3"):
        return _from_hdf5(content)
    for name, array in loadmat(io.BytesIO(content)).items():
        if name.startswith("__"):
            continue
        if array.dtype.names and array.size == 1:  # a struct, whose fields are the arrays
            arrays |= {field: array[field].item() for field in array.dtype.names}
        else:
            arrays[name] = array
    return {name: _plain(array) for name, array in arrays.items()}


def _plain(array: Any) -> np.ndarray:
    """A sparse matrix as a dense one, and a cell array of samples as a stack of them."""
    if issparse(array):
        return array.toarray()
    if array.dtype == object and len({np.shape(cell) for cell in array.flat}) == 1:
        return np.stack([np.squeeze(cell) for cell in array.flat])
    return array


def _from_hdf5(content: bytes) -> dict[str, np.ndarray]:
    """MATLAB 7.3. Only full arrays of numbers are read, and the others come back empty."""
    arrays = {}
    with h5py.File(io.BytesIO(content)) as file:
        for name, item in _own_items(file):
            is_struct = item.attrs.get("MATLAB_class") == b"struct"
            for field, array in _own_items(item) if is_struct else [(name, item)]:
                arrays[field] = _hdf5_array(array)
    return arrays


def _own_items(group: h5py.Group) -> list[tuple[str, Any]]:
    """Without MATLAB's bookkeeping, and without links, which may lead to other files."""
    names = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return [(name, group[name]) for name in names if not name.startswith("#")]


def _hdf5_array(item: Any) -> np.ndarray:
    is_numeric = re.fullmatch(
        rb"double|single|logical|u?int\d+", item.attrs.get("MATLAB_class", b"")
    )
    if not is_numeric or not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
        return np.empty(0, object)
    array = item[()].T  # MATLAB stores by column.
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _from_folder(folder: Path) -> dict[str, np.ndarray]:
    """A stack of images for the folder, or one for each subfolder, and the files' names."""
    entries = _entries(folder)
    if any(path.suffix.lower() in IMAGES for path in entries):
        groups = {UNNAMED: _images(folder)}
    else:
        groups = {
            path.name: files for path in entries if path.is_dir() and (files := _images(path))
        }
    if not groups:
        raise InputError(f"{folder} has no images ({', '.join(IMAGES)}): give {READABLE}")
    names = [{path.stem for path in files} for files in groups.values()]
    if unpaired := set.union(*names) - set.intersection(*names):
        raise InputError(
            f"{folder}: its subfolders {listing(groups)} must hold images of the same names, "
            f"but not all have {listing(sorted(unpaired), 6)}"
        )
    stacks = {name: _stack(files) for name, files in groups.items()}
    return stacks | {"file": np.array([path.name for path in next(iter(groups.values()))])}


def _entries(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(visible, key=lambda path: natural(path.stem))


def _images(folder: Path) -> list[Path]:
    entries = _entries(folder)
    if others := [path.name for path in entries if path.suffix.lower() not in IMAGES]:
        warn(f"{folder}: left out, as not images: {listing(others)}")
    return [path for path in entries if path.suffix.lower() in IMAGES]


def _stack(files: list[Path]) -> np.ndarray:
    images = [_grey(path) for path in files]
    for path, image in zip(files, images, strict=True):
        if image.shape != images[0].shape:
            raise InputError(
                f"{path} has {image.shape} pixels, but {files[0]} has {images[0].shape}"
            )
    return np.stack(images)


def _grey(path: Path) -> np.ndarray:
    """The brightness of each pixel from 0 to 1, upright and on white, as a viewer shows it."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith(
                ("I", "F")
            ):  # 16 bits, which Pillow would clip to 8, or floats
                return np.asarray(image, float) / (1 if image.mode == "F" else 65535)
            white = Image.new("RGBA", image.size, "white")
            return (
                np.asarray(Image.alpha_composite(white, image.convert("RGBA")).convert("L")) / 255
            )
    except OSError:
        raise InputError(f"{path} is damaged, or is not an image") from None
