"""Paths and URLs as users write them."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from cnflow.errors import OptionError
from cnflow.storage.urls import Url, is_url

Place = Path | Url
Given = str | os.PathLike[str] | Url


def user_path(given: str | os.PathLike[str]) -> Path:
    """With a leading ``~`` as the home folder. A name such as ``~$book.xlsx`` stays as it is."""
    text = os.fspath(given)
    if text.startswith("file://"):
        return Path(unquote(text.removeprefix("file://")))
    if re.match(r"[a-zA-Z][\w+]+:/", text):  # pathlib makes one slash of a URL's two
        raise OptionError(f"{text} is taken for no local path; give a URL as text, where one fits")
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser fails on that name)


def address(place: Place | str) -> str:
    """With its secrets, and so only for telling whether one place lies in another."""
    return place.text if isinstance(place, Url) else str(place)


def user_place(given: Given) -> Place:
    """A local path, or a URL with the secrets that it names."""
    if isinstance(given, Url):
        return given
    return Url(str(given)).revealed() if is_url(given) else user_path(given)
