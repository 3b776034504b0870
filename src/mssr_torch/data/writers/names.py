"""Names for what is added to a user's file."""

from collections.abc import Container


def unused_name(wanted: str, taken: Container[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted
