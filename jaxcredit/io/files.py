"""Reading text in any common encoding, and writing files whole or not at all."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcredit.errors import InputError

MAX_BYTES = 50 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES >> 20} MiB; split it")
    return data


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with Unix line ends, and a note if its encoding had to be assumed."""
    encoding, note = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding), None
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"the encoding {encoding!r} is unknown; give --encoding a name such as cp1252"
        ) from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(
                f"is not valid {encoding}; save it as UTF-8, or give the right --encoding"
            ) from None
        text = data.decode("cp1252", errors="replace")
        note = "is not UTF-8, so it was read as Windows-1252; if names look wrong, give --encoding"
    if "\0" in text.rstrip("\0"):
        raise InputError("is not a text file; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a"), note


def check_output(path: Path, inputs: Iterable[Path] = (), suffixes: tuple[str, ...] = ()) -> None:
    """Refuse, before any work, an output that is an input or that cannot be written."""
    if any(
        path.resolve() == Path(x).resolve() or (path.exists() and Path(x).exists() and path.samefile(x))
        for x in inputs
    ):
        raise InputError(f"{path}: is also an input or another output; choose another name")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: has an unknown format; end its name with {' or '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; give a file name")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(
            f"{path}: its folder does not exist or cannot be written; create it, or choose another"
        )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block ends well, and is removed if not."""
    path = path.resolve()
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.tmp{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); free space or choose another"
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def as_text(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula when it opens a CSV file."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder ({error.strerror}); choose another") from None
