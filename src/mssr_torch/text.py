"""Values as the user is shown them."""

from typing import Any


def describe_value(value: Any) -> str:
    """A setting or metric, short enough for a table."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {describe_value(own)}" for name, own in value.items())
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(describe_value, value)) + "]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
