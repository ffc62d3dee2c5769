"""Where the first release's pickles look for their frame."""

from rmbc.core.frame import Frame

__all__ = ["Frame"]
