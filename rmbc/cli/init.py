"""`rmbc init`: start a study in a folder of the user's."""

from pathlib import Path

from rmbc.io.files import SHIPPED, UserError, write_text

_PATTERNS = (
    "config/*.yaml",
    "config/studies/*.yaml",
    "examples/*.*",
    "workflow/profiles/*/*",
)


_SNAKEFILE = '''\
"""The simulation study. Its settings are in config/, and its rules in the package rmbc."""

from rmbc.study.session import RULES


include: RULES


rule all:
    localrule: True
    input:
        rules.conclude.output,
'''


def init(folder: Path) -> None:
    """Write the files that a user edits. The rules and the frozen run stay in the package."""
    files = {"Snakefile": _SNAKEFILE}
    for pattern in _PATTERNS:
        for path in sorted(SHIPPED.glob(pattern)):
            files[str(path.relative_to(SHIPPED))] = path.read_text(encoding="utf-8")
    if taken := [name for name in files if (folder / name).exists()]:
        raise UserError(f"{folder.resolve()} already has {taken[0]}. Choose an empty folder.")
    for name, text in files.items():
        write_text(folder / name, text)
    print(
        f"Wrote Snakefile, config/, examples/ and workflow/profiles/ in {folder.resolve()}.\n"
        "There, try: snakemake --cores 2 --config replications=2"
    )
