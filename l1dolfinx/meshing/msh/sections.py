"""The layer below the MSH formats: encodings, `$Sections`, and the numbers inside them."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_HEADER = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)


def without_mark(data: bytes) -> bytes:
    """`data` without its byte-order mark, and as UTF-8 if the mark names another encoding."""
    # UTF-32's little-endian mark starts with UTF-16's, so it must be tried first.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            data = data.decode(encoding, errors="replace").encode()
            break
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """UTF-8, or else Windows' Western code page. Only the spelling of names depends on it."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def damaged(fault: str) -> ValueError:
    """The error for a file that contradicts itself."""
    return ValueError(f"it is truncated or damaged ({fault}); copy or export it again")


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and the body of each section, every one of which must be closed."""
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    position = 0
    while header := _HEADER.search(data, position):
        name = header[1].decode()
        if name.startswith("End"):
            raise damaged(f"${name} closes no section")
        closing = b"$End" + header[1]
        end = data.find(closing, header.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        yield name, data[header.end() : end]
        position = end + len(closing)


@dataclass(frozen=True)
class Layout:
    """How a file stores numbers: as text, or in binary with a byte order and a `size_t`."""

    binary: bool
    byte_order: str = "<"
    size_bytes: int = 8


class Numbers:
    """The numbers of one section, read in order and never past its end."""

    def __init__(self, name: str, body: bytes, layout: Layout) -> None:
        self.binary = layout.binary
        self._name = name
        self._layout = layout
        self._position = 0
        self._body = body
        if not layout.binary:
            self._values = self._parse(np.int64 if name == "Elements" else np.float64)

    def integers(self, count: int) -> np.ndarray:
        """The next `count` values of C type `int`."""
        return self.whole(self._take(count, "i4"))

    def sizes(self, count: int) -> np.ndarray:
        """The next `count` values of C type `size_t`."""
        return self.whole(self._take(count, f"i{self._layout.size_bytes}"))

    def size(self) -> int:
        """The next value of C type `size_t`."""
        return int(self.sizes(1)[0])

    def reals(self, count: int) -> np.ndarray:
        """The next `count` values of C type `double`."""
        return self._take(count, "f8")

    def leading_count(self) -> int:
        """The count that opens a section of MSH 2, which is text even in a binary file."""
        if not self.binary:
            return self.size()
        line = re.match(rb"\s*(\d{1,18})[ \r]*\n", self._body)
        if not line:
            raise self.mismatch()
        self._position = line.end()
        return int(line[1])

    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` records of one `int` and three `double`s."""
        if not self.binary:
            rows = self.reals(4 * count).reshape(count, 4)
            return self.whole(rows[:, 0]), rows[:, 1:]
        order = self._layout.byte_order
        rows = self._view(count, np.dtype([("tag", f"{order}i4"), ("x", f"{order}f8", 3)]))
        return self.whole(rows["tag"]), rows["x"]

    def remaining_integers(self) -> np.ndarray:
        """All that is left, as values of C type `int`."""
        if self.binary:
            return self.integers((len(self._body) - self._position) // 4)
        return self.integers(len(self._values) - self._position)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """`values` as 64-bit integers, which they must be."""
        if values.dtype.kind == "f" and not np.all(
            (np.abs(values) < 2**53) & (values == np.floor(values))
        ):
            raise self.mismatch()
        return values.astype(np.int64, copy=False)

    def finish(self) -> None:
        """Check that the whole section was read."""
        if self.binary:
            if self._body[self._position :].strip():
                raise self.mismatch()
        elif self._position != len(self._values):
            raise self.mismatch()

    def mismatch(self) -> ValueError:
        """The error for a section whose counts and content disagree."""
        return damaged(f"${self._name} does not hold the numbers that it announces")

    def _take(self, count: int, code: str) -> np.ndarray:
        if self.binary:
            return self._view(count, np.dtype(self._layout.byte_order + code))
        if not 0 <= count <= len(self._values) - self._position:
            raise self.mismatch()
        self._position += count
        return self._values[self._position - count : self._position]

    def _view(self, count: int, dtype: np.dtype) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self._body) - self._position:
            raise self.mismatch()
        values = np.frombuffer(self._body, dtype, count, self._position)
        self._position += values.nbytes
        return values

    def _parse(self, dtype: type) -> np.ndarray:
        # Older NumPy stops at a bad word without raising, so a last number shows it got through.
        last = -987654321
        try:
            values: np.ndarray = np.fromstring(self._body + b" %d" % last, dtype=dtype, sep=" ")
            if len(values) and values[-1] == last:
                return values[:-1]
        except (ValueError, DeprecationWarning):
            pass
        number = rb"[-+]?\d+" if dtype is np.int64 else rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
        word = re.search(rb"(?i)(?<!\S)(?!%b(?!\S))\S{1,30}" % number, self._body)
        found = repr(decode(word[0])) if word else "text"
        raise damaged(f"${self._name} holds {found} where a number belongs")
