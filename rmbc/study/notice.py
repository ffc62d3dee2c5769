"""What a run tells `rmbc run` as it starts."""

from dataclasses import dataclass

# The environment variable with the path to which the notice is written, as JSON.
VARIABLE = "RMBC_NOTICE"


@dataclass(frozen=True)
class Notice:
    """Full paths throughout. `journals` has the size of each file to which fits will be added."""

    announcement: str
    folder: str
    closing_file: str
    log_file: str
    journals: dict[str, int]
    fits_to_do: int
