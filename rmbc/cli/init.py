"""`rmbc init`: start a study in a folder of the user's."""

from pathlib import Path

from rmbc._files import SHIPPED, UserError, write_text

_PATTERNS = (
    "Snakefile",
    "config/*.yaml",
    "config/studies/*.yaml",
    "examples/*.*",
    "workflow/profiles/*/*",
)


def init(folder: Path) -> None:
    """Copy the files that a user edits. The rules and the frozen run stay in the package."""
    names = [
        path.relative_to(SHIPPED) for pattern in _PATTERNS for path in sorted(SHIPPED.glob(pattern))
    ]
    if taken := [str(name) for name in names if (folder / name).exists()]:
        raise UserError(f"{folder.resolve()} already has {taken[0]}. Choose an empty folder.")
    for name in names:
        write_text(folder / name, (SHIPPED / name).read_text(encoding="utf-8"))
    print(
        f"Wrote Snakefile, config/, examples/ and workflow/profiles/ in {folder.resolve()}.\n"
        "There, try: snakemake --cores 2 --config replications=2"
    )
