"""The bytes of a text file, unpacked and in an encoding in which ASCII stands for itself."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO

from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_MARKS = {  # the mark of UTF-32 LE begins with that of UTF-16 LE
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SURVEY_BYTES = 1 << 22
# Western words have an accent here and there. Other scripts have whole words of high bytes, and damaged UTF-8 pairs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


class Text:
    def __init__(self, name: str, opener: Opener, encoding: str | None, log: RunLog) -> None:
        self.name = name
        self._opener = opener
        self._log = log
        with opener() as file:
            head = file.read(4096)
        self._codec = self._choose_codec(head, encoding)

    def chunks(self, size_bytes: int) -> Iterator[bytes]:
        """The text, as UTF-8 if its encoding is known and as it stands if not. Every line ends in a line feed."""
        held = b""
        for number, chunk in enumerate(self._recoded(size_bytes)):
            chunk = held + (chunk if number else chunk.removeprefix(codecs.BOM_UTF8))
            held = b"\r" if chunk.endswith(b"\r") else b""
            if b"\r" in chunk:
                chunk = chunk[: len(chunk) - len(held)].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield chunk

    def decode(self, value: bytes, *, used: bool = True) -> str:
        """One field. Bytes that are not UTF-8 matter only in a column that is used."""
        try:
            return value.decode()
        except UnicodeDecodeError:
            if used and _NOT_WESTERN.search(value):
                raise InputError(
                    f"{self.name} is neither valid UTF-8 nor Western European text. Save it as UTF-8, or "
                    "name its code page, as in --encoding cp1251 (Cyrillic), cp1250, gbk or shift_jis."
                ) from None
            if used:
                self._log.warn(
                    "Some text is not UTF-8 and was read as Windows-1252 (Western European). If it was saved in "
                    "another code page, ids and labels with accents are wrong: give --encoding."
                )
            return value.decode("cp1252", errors="replace")

    def _raw(self, size_bytes: int) -> Iterator[bytes]:
        with self._opener() as file:
            while chunk := file.read(size_bytes):
                yield chunk

    def _recoded(self, size_bytes: int) -> Iterator[bytes]:
        if self._codec is None:
            yield from self._raw(size_bytes)
            return
        try:
            for text in codecs.iterdecode(self._raw(size_bytes), self._codec):
                yield text.encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {self._codec} text. Give its encoding with --encoding, or save it as UTF-8."
            ) from error

    def _choose_codec(self, head: bytes, asked: str | None) -> str | None:
        if asked is not None:
            try:
                asked = codecs.lookup(asked).name
                "a".encode(asked)
            except (LookupError, ValueError) as error:
                raise InputError(f"--encoding {asked!r} is not known. Try utf-8, utf-16 or cp1252.") from error
        for mark, codec in _MARKS.items():
            if head.startswith(mark):
                return codec
        if head.count(0) * 4 > len(head):  # two or four bytes a character, with no mark
            if asked is not None and asked.endswith(("-le", "-be")):
                return asked
            bits = 32 if head.count(0) * 3 > 2 * len(head) else 16
            return f"utf-{bits}-{'le' if head[1::2].count(0) > head[::2].count(0) else 'be'}"
        if asked is None or head.startswith(codecs.BOM_UTF8):
            return None
        # One option serves both inputs, and often only one of them comes from a spreadsheet.
        return None if self._is_utf8(asked) else asked

    def _is_utf8(self, asked: str) -> bool:
        try:
            plain = [text.isascii() for text in codecs.iterdecode(self._raw(_SURVEY_BYTES), "utf-8")]
        except UnicodeError:
            return False
        if not all(plain) and not asked.startswith("utf-8"):
            self._log.notice(f"A file that is valid UTF-8 was read as that, not as {asked}.")
        return True
