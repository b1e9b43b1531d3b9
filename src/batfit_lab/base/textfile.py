"""The one place that turns a user's file into text: size limit, unpacking and encoding."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError

ZIP_MARK = b"PK\x03\x04"
MAX_ZIP_EXPANSION = 2  # unzipped, a workbook may be this many times the size limit
MAX_NUL_SHARE = 0.1
HEAD_BYTES = 2**18
CHINESE_HEADINGS = ("电压", "电流", "电位")  # in GBK, which GB18030 extends, none is valid UTF-8
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Byte by byte, so that one stray byte does not spoil the UTF-8 around it."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cp1252_fallback", _as_cp1252)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked if it is gzip or a zip of one file, whatever its name."""
    too_large = InputError(
        f"{path} is over the limit of {max_bytes / 2**20:.0f} MiB. Split it, or drop columns."
    )
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")
    if path.stat().st_size > max_bytes:
        raise too_large
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(path) as stream:
                content = stream.read(max_bytes + 1)
        if content.startswith(ZIP_MARK):
            content = _unzipped(content, path, max_bytes)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Copy or export it again.") from None
    if len(content) > max_bytes:
        raise too_large
    if not content.strip():
        raise InputError(f"{path} is empty. Copy or export it again.")
    return content


def _unzipped(content: bytes, path: Path, max_bytes: int) -> bytes:
    """An archive's one file. Workbooks and Neware's .ndax are zips too, and stay as they are."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [
        each
        for each in archive.infolist()
        if not each.is_dir() and not Path(each.filename).name.startswith(".")
    ]
    if len(members) == 1:
        with archive.open(members[0]) as stream:
            content = stream.read(max_bytes + 1)
        if not content.startswith(ZIP_MARK) or len(content) > max_bytes:
            return content
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    names = [each.filename for each in members]
    if "[Content_Types].xml" not in names and not any(name.endswith(".ndc") for name in names):
        raise InputError(
            f"{path} is an archive of {len(names)} files ({', '.join(names[:3]):.120}). "
            "Unzip it, and name the logs."
        )
    if sum(each.file_size for each in members) > MAX_ZIP_EXPANSION * max_bytes:
        raise InputError(f"{path} is over the limit once unzipped. Split it, or export it as CSV.")
    return content


def read_text(path: Path, max_bytes: int) -> str:
    return decode(read_bytes(path, max_bytes), path)


def decode(content: bytes, path: Path) -> str:
    """Text with "\\n" line ends. But for Chinese, only ASCII and µ carry meaning."""
    encoding = _encoding(content)
    text = content.decode(encoding, "cp1252_fallback" if encoding == "utf-8" else "replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:  # some cyclers end an empty field of their preamble with one
        if _BINARY.search(text) or text.count("\x00") > MAX_NUL_SHARE * len(text):
            raise InputError(f"{path} is a binary file. Export it as text (CSV) or as .xlsx.")
        text = text.replace("\x00", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:400]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head):
            return name
    is_chinese = any(word.encode("gbk") in content[:HEAD_BYTES] for word in CHINESE_HEADINGS)
    return "gb18030" if is_chinese else "utf-8"
