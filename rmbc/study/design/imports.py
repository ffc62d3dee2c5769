"""What a method was seen to import when it ran, which is noted in the folder of its fits."""

import json
from pathlib import Path

from rmbc.io.files import UserError, write_text
from rmbc.study.cache import fingerprint
from rmbc.study.types import Fingerprints, digest


class Changed(UserError):
    """A job found other code or settings than those that name its file."""

    def __init__(self, method: str, what: str) -> None:
        super().__init__(
            f"methods.{method}: {what} changed after the run began, so its fits are not stored. "
            "Run again."
        )


def check_unchanged(method: str, changes: Fingerprints) -> None:
    """Refuse to go on if any dependency has changed."""
    if changes:
        kind, _, what = min(changes).partition(":")
        raise Changed(method, what.rpartition(":")[0] if kind == "part" else what)


def _notes(folder: Path) -> list[Fingerprints]:
    notes = []
    for path in sorted(folder.glob("imports-*.json")):
        try:
            notes.append(json.loads(path.read_bytes()))
        except ValueError:
            notes.append({f"bytes:{path}": "damaged"})  # which counts as a change
    return notes


def noted(folder: Path) -> Fingerprints:
    """Give all that the fits in a folder imported."""
    return {name: value for note in _notes(folder) for name, value in note.items()}


def changed_since(folder: Path) -> Fingerprints:
    """Give the present fingerprints of the imports that some fit in a folder saw otherwise."""
    changes = map(fingerprint.changed, _notes(folder))
    return {name: now for change in changes for name, now in change.items()}


def note(folder: Path, method: str, imported: Fingerprints) -> None:
    """Note a fit's imports before it is stored. All fits in a folder must have seen the same."""
    if imported:
        check_unchanged(method, fingerprint.changed(imported) | changed_since(folder))
        write_text(folder / f"imports-{digest(imported)}.json", json.dumps(imported))
