"""Text files as people save them, in any Unicode encoding and with any line ends."""

import codecs
from pathlib import Path

from torch_sfm.errors import require
from torch_sfm.limits import LARGEST_TEXT_FILE

UNREADABLE = "\ufffd"  # Unicode's replacement character, which stands for bytes that could not be decoded

# The first bytes of a file may name its encoding. UTF-32 comes first, since one of its marks begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding_of(content: bytes) -> str:
    """Guess a file's encoding from its bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of English text is zero. Which of the two it is tells the order of the bytes.
    if content.count(0) > len(content) / 3:
        return "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    return "utf-8"


def decode(content: bytes) -> str:
    """Return a file's text, with plain line ends and plain spaces.

    Bytes that cannot be decoded become UNREADABLE. A recipe may hold those in its comments, but nowhere else.
    """
    text = content.decode(_encoding_of(content), errors="replace")
    text = text.replace("\ufeff", "")  # a byte-order mark
    text = text.rstrip("\x1a\0")  # some editors end a file with Ctrl-Z, or pad it with zeros
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ")  # a no-break space, as in text that was copied from a web page


def read_text(path: Path, where: str) -> str:
    """Return a file's decoded text, or refuse one that is too large. `where` names the file for that message."""
    with open(path, "rb") as file:
        content = file.read(LARGEST_TEXT_FILE + 1)
    require(
        len(content) <= LARGEST_TEXT_FILE, f"{where} is larger than {LARGEST_TEXT_FILE >> 20} MB: is it the right file?"
    )
    return decode(content)
