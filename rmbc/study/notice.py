"""What a run tells `rmbc run` as it starts."""

from dataclasses import dataclass

# The environment variable with the path to which the notice is written, as JSON.
VARIABLE = "RMBC_NOTICE"


@dataclass(frozen=True)
class Notice:
    """Full paths throughout. `batches` has each file's method and number of fits."""

    announcement: str
    folder: str
    closing_file: str
    log_file: str
    batches: dict[str, tuple[str, int]]
    frozen_rows: list[str]
