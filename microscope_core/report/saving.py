"""Making and saving Matplotlib figures, independently of the user's own Matplotlib settings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from microscope_core.io.files.atomic import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The resolution of a PNG file, in dots per inch. It is sharp on a screen, and keeps the file small.
_DPI = 150


@contextmanager
def default_style(font_size: float = 10) -> Iterator[None]:
    """Set the user's Matplotlib settings aside. Some, such as `text.usetex`, would spoil a figure or fail."""
    import matplotlib.style

    settings: dict[Any, Any] = {
        "font.size": font_size,
        "timezone": "UTC",  # the style "default" leaves this as it is
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        "svg.hashsalt": "microscope",  # a fixed salt for the ids makes the file reproducible
    }
    with matplotlib.style.context("default"), matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name may be in a script that the font lacks
        yield


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure of this size in inches, whose layout makes room for its labels."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", path: Path, title: str = "") -> None:
    """Save the figure atomically, in the format of the path's suffix. A `title` goes into the file's metadata."""
    file_format = path.suffix[1:].lower()
    metadata: dict[str, str | None] = {"Title": title} if title else {}
    if file_format == "pdf":
        metadata["CreationDate"] = None  # so that the same figure gives the same file
    with atomic_file(path) as scratch:
        figure.savefig(scratch, format=file_format, dpi=_DPI, metadata=metadata)
