"""Tables of facts, for a terminal and for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape

_MOST_SHOWN = 12


def as_text(title: str, facts: Sequence[tuple[str, str]]) -> str:
    """Lay out facts for a terminal. Labels come from files, so control characters are escaped."""
    width = max(len(name) for name, _ in facts)
    lines = [title, *(f"  {name:<{width}}  {value}" for name, value in facts)]
    return "\n".join(
        "".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines
    )


def as_html(title: str, facts: Sequence[tuple[str, str]]) -> str:
    """Lay out facts for a notebook. Labels come from files, so everything is escaped."""
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts
    )
    return (
        f'<table><thead><tr><th colspan="2" {cell}>{escape(title)}</th></tr></thead>{rows}</table>'
    )


def listing(values: Iterable[object], count: int) -> str:
    """List the first few of ``count`` values."""
    shown = [str(value) for value, _ in zip(values, range(_MOST_SHOWN), strict=False)]
    return ", ".join(shown) + (f", ... ({count} in all)" if count > len(shown) else "")
