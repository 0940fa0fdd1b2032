"""Keeping the password in a database's URL out of all that is shown or saved."""

import hashlib
import os
import re

_SCHEME = r"[A-Za-z][\w+.-]{1,30}"  # one letter is a drive of Windows
_MASK = "***"


def is_url(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(rf"({_SCHEME}:)+//", source)) and not os.path.lexists(source)


def without_passwords(text: str, letter: str = r"\S") -> str:
    """With a mask for the password of each URL in `text`, even of one that is mistyped or not percent-encoded.

    `letter` is the pattern of a password's characters. In a sentence, a space ends the URL.
    """
    text = re.sub(rf"(?i)([?&\s]\w*password=)((?!&\w+=){letter})+", rf"\1{_MASK}", text)
    return re.sub(rf"({_SCHEME}:/+[^\s:/]*:){letter}+@", rf"\1{_MASK}@", text)


def masked_url(url: str) -> str:
    return without_passwords(url, letter=r"[\s\S]")


def concealed_url(url: str) -> str:
    """The masked URL, which `revealed_url` turns back in this process and in those that it starts."""
    if (masked := masked_url(url)) != url:
        os.environ[_variable(masked)] = url
    return masked


def revealed_url(url: str) -> str:
    return os.environ.get(_variable(url), url)


def _variable(masked: str) -> str:
    return f"WTYD_URL_{hashlib.sha256(ascii(masked).encode()).hexdigest()[:16].upper()}"
