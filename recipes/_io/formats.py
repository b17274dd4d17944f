"""What a file holds, told by its content: its compression, its format and its text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import charset_normalizer

from ..errors import InputError, listing, warn

Kind = Literal["text", "workbook", "parquet", "feather", "json", "numpy", "matlab", "images"]
TABLES = ("text", "workbook", "parquet", "feather", "json")

READABLE = "CSV or text, xlsx, Parquet, Feather, JSON, .npy, .npz, .mat, or a folder of images"
COMPRESSED = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
SIGNATURES: dict[bytes, Kind] = {
    b"\x93NUMPY": "numpy",
    b"MATLAB ": "matlab",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1\0": "feather",
}
JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[{\[])')
DAMAGED = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
NOT_READ = {
    b"RDX": "an R workspace",
    b"X\n\0\0": "an R object",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
    b"\x89PNG": "one image",
    b"\xff\xd8\xff": "one image",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = [f"cp{page}" for page in (874, 932, 949, 950, *range(1250, 1259))] + ["gb18030"]


class Source(NamedTuple):
    path: Path
    kind: Kind
    content: bytes  # decompressed


def open_source(path: Path) -> Source:
    if path.is_dir():
        return Source(path, "images", b"")
    raw = path.read_bytes()
    try:
        return _identify(path, raw)
    except (OSError, EOFError, RuntimeError, *DAMAGED):
        raise InputError(f"{path} is a damaged or locked archive, or was cut short") from None


def _identify(path: Path, raw: bytes) -> Source:
    for signature, decompress in COMPRESSED.items():
        if re.match(signature, raw):
            return _identify(path, decompress(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _identify_zip(path, raw)
    if raw.startswith((b"ustar\0", b"ustar  \0"), 257):
        return _identify_tar(path, raw)
    if JSON.match(raw):
        return Source(path, "json", raw)
    for signature, name in NOT_READ.items():
        if raw.startswith(signature):
            raise InputError(f"{path} is {name}, which is not read: give {READABLE}")
    if raw.startswith(b"# Created by Octave") and (raw.count(b"# name:") > 1 or b"# ndims" in raw):
        raise InputError(f"{path} is in Octave's own format, which is not read: save it with -v7")
    kinds = (kind for signature, kind in SIGNATURES.items() if raw.startswith(signature))
    by_suffix: dict[str, Kind] = {".npy": "numpy", ".npz": "numpy"}
    if b"\0" in raw[:20]:  # Version 4 has no signature, and `save -ascii` writes text.
        by_suffix[".mat"] = "matlab"
    return Source(path, next(kinds, by_suffix.get(path.suffix.lower(), "text")), raw)


def _identify_zip(path: Path, raw: bytes) -> Source:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX", name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return Source(path, "workbook", raw)
        if all(name.endswith(".npy") for name in names):
            return Source(path, "numpy", raw)
        return _identify(path, archive.read(_only_file(path, names)))


def _identify_tar(path: Path, raw: bytes) -> Source:
    with tarfile.open(fileobj=io.BytesIO(raw)) as archive:
        name = _only_file(path, (member.name for member in archive if member.isfile()))
        file = archive.extractfile(name)
        return _identify(path, file.read() if file else b"")


def _only_file(path: Path, members: Iterable[str]) -> str:
    """An archive's one file, apart from those that macOS adds."""
    names = [name for name in members if not re.search(r"(^|/)(\._[^/]*|\.DS_Store)$", name)]
    if not names:
        raise InputError(f"{path} is an archive with no file in it")
    if len(names) > 1:
        raise InputError(f"{path} is an archive of {listing(names, 6)}: unpack it first")
    return names[0]


def as_utf8(source: Source) -> bytes:
    """The text, with one kind of line end."""
    text = source.content
    if not text.isascii() or b"\0" in text:
        text = _decode(source.path, text).replace("\0", "").encode()
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _decode(path: Path, raw: bytes) -> str:
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 4 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len((raw[: error.start] + b".").splitlines())
    guess = None if encoding else _code_page(raw)
    if guess is None:
        raise InputError(
            f"{path}, row {line}: unknown or mixed encoding. Save a table as UTF-8; "
            f"the formats that are read are {READABLE}"
        )
    # The numbers read the same in every code page, so a wrong guess can only garble a name.
    warn(f"{path}, row {line}: not UTF-8, so read as {guess}; if a name looks wrong, save as UTF-8")
    return raw.decode(guess)


def _code_page(raw: bytes) -> str | None:
    letters = re.findall(r"[^\0-\x7f]", raw.decode(errors="replace"))
    if 2 * letters.count("\ufffd") < len(letters):
        return None  # UTF-8 with some stray bytes, which no single encoding reads.
    # A few accents among ASCII letters are too little for a detector, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    words = b" ".join(cell for cell in re.split(rb"[,;\t\r\n]", raw) if not cell.isascii())
    match = charset_normalizer.from_bytes(words, cp_isolation=CODE_PAGES).best()
    return match.encoding if match else None
