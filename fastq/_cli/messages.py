"""Text that is safe to show on a terminal."""

import sys


def printable(text: object) -> str:
    """Text for one line of a terminal, with control characters escaped."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"fastq: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)
