"""What a reader tells of a file besides its quotes."""

import warnings


class Report:
    """`notes` go into a chain's summary. `doubts` do too, and each is also a warning."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.doubts: list[str] = []
        # The notes on what the file does not state. With no summary to read, they are warnings.
        self.inferred: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def infer(self, text: str) -> None:
        self.notes.append(text)
        self.inferred.append(text)

    def doubt(self, text: str) -> None:
        self.doubts += [text] * (text not in self.doubts)


def warn(texts: list[str]) -> None:
    """From the line that called the reader."""
    for text in texts:
        warnings.warn(text, RuntimeWarning, stacklevel=3)


def listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(map(repr, names[:most])) + more
