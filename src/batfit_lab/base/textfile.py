"""The one place that opens a user's file: its size limit, its unpacking, and its text."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from batfit_lab.base.errors import InputError

ZIP_MARK, GZIP_MARK = b"PK\x03\x04", b"\x1f\x8b"
MAX_ZIP_EXPANSION = 2  # unzipped, a workbook may be this many times the size limit
HEAD_BYTES = 2**18
# Unicode, and Windows in western Europe, China, Taiwan, Japan and Korea.
ENCODINGS = (
    "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be",
    "cp1252", "gb18030", "big5", "cp932", "cp949",
)  # fmt: skip


@contextmanager
def opened(path: Path, max_bytes: int) -> Iterator[tuple[IO[bytes], bytes]]:
    """Its content, unpacked if it is gzip or a zip of one file, and the head of that.

    Workbooks and Neware's .ndax are zips that stay as they are. Their head lists their members.
    """
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")
    with ExitStack() as files:
        try:
            stream: Any = files.enter_context(path.open("rb"))
            if _head(stream).startswith(GZIP_MARK):
                stream = gzip.GzipFile(fileobj=stream)
            if len(members := _members(stream)) == 1:
                stream = files.enter_context(zipfile.ZipFile(stream).open(members[0]))
                members = _members(stream)
            stream.seek(max_bytes)
            is_too_large, head = bool(stream.read(1)), _head(stream)
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
            raise InputError(f"{path} cannot be read ({error}). Copy or export it again.") from None
        if is_too_large or sum(each.file_size for each in members) > MAX_ZIP_EXPANSION * max_bytes:
            raise InputError(
                f"{path} is over the limit of {max_bytes >> 20} MiB. Split it, or drop columns."
            )
        if not head.strip():
            raise InputError(f"{path} is empty. Copy or export it again.")
        names = ", ".join(each.filename for each in members)
        if members and "[Content_Types].xml" not in names and ".ndc" not in names:
            raise InputError(f"{path} is an archive ({names:.120}). Unzip it, and name the logs.")
        yield stream, (ZIP_MARK + names.encode() if members else head)


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    return head


def _members(stream: IO[bytes]) -> list[zipfile.ZipInfo]:
    listed = zipfile.ZipFile(stream).infolist() if _head(stream).startswith(ZIP_MARK) else []
    return [each for each in listed if not each.is_dir() and Path(each.filename).name[:1] != "."]


def as_text(stream: IO[bytes], head: bytes, path: Path) -> IO[str]:
    import chardet

    # Among a log's thousands of lines of digits, it would not notice one line of headings.
    telling = [line for line in head.splitlines(True) if not line.isascii() and 0 not in line]
    sample = b"".join(telling) or head.rstrip(b"\0")
    if not (encoding := chardet.detect(sample, include_encodings=ENCODINGS)["encoding"]):
        raise InputError(f"{path} is a binary file. Export it as text (CSV) or as .xlsx.")
    return io.TextIOWrapper(stream, encoding, "replace")


def read_text(path: Path, max_bytes: int) -> str:
    with opened(path, max_bytes) as (stream, head), as_text(stream, head, path) as text:
        return text.read()
