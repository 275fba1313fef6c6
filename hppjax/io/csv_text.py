"""Tables as CSV."""

from collections.abc import Iterator

import polars as pl

UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


def csv_pieces(frame: pl.DataFrame) -> Iterator[str]:
    """A frame with UTC times as CSV text, a part at a time."""
    for index, piece in enumerate(frame.iter_slices(100_000)):
        yield piece.write_csv(include_header=index == 0, datetime_format=UTC_FORMAT)
