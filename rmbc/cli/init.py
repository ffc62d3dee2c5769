"""`rmbc init`: start a study in a folder of the user's."""

import argparse
import importlib.metadata
import json

from rmbc.io.files import SHIPPED, UserError, write_text

_PATTERNS = ("config/*.yaml", "config/studies/*.*", "examples/*.*", "workflow/profiles/*/*")
# A repository may have these already, and then keeps its own.
_EXTRAS = {
    ".gitignore": "workflow/project/gitignore",
    ".ci/run": "workflow/project/ci.sh",
    ".github/workflows/regression.yml": "workflow/project/github.yml",
}


def _shipped(*patterns: str) -> dict[str, str]:
    paths = (path for pattern in patterns for path in sorted(SHIPPED.glob(pattern)))
    return {str(path.relative_to(SHIPPED)): path.read_text(encoding="utf-8") for path in paths}


def _requirements() -> str:
    """Name this very commit, if it came from a repository that a CI machine can reach."""
    origin = json.loads(
        importlib.metadata.distribution("rmbc").read_text("direct_url.json") or "{}"
    )
    head = "# What CI installs. A freeze pins the libraries in a file of its own.\n"
    if "vcs_info" in origin and not origin["url"].startswith("file:"):
        source = origin["vcs_info"]
        return f"{head}rmbc @ {source['vcs']}+{origin['url']}@{source['commit_id']}\n"
    return (
        f"{head}# rmbc is on no package index. Give its repository, or a wheel that you commit:\n"
        "# rmbc @ git+URL@COMMIT\n# ./rmbc-VERSION-py3-none-any.whl\n"
    )


def init(options: argparse.Namespace) -> None:
    """Write the files that a user edits. The rules and the frozen run stay in the package."""
    snakefile = (SHIPPED / "workflow" / "Snakefile").read_text(encoding="utf-8")
    folder, files = options.folder, {"Snakefile": snakefile, **_shipped(*_PATTERNS)}
    if taken := [name for name in files if (folder / name).exists()]:
        raise UserError(f"{folder.resolve()} already has {taken[0]}. Choose an empty folder.")
    extras = {name: (SHIPPED / path).read_text(encoding="utf-8") for name, path in _EXTRAS.items()}
    extras |= {"requirements.txt": _requirements(), **_shipped("examples/paper/*.*")}
    kept = [name for name in extras if (folder / name).exists()]
    for name, text in (files | extras).items():
        if name not in kept:
            write_text(folder / name, text)
            if text.startswith("#!"):
                (folder / name).chmod(0o755)
    print(
        f"Wrote the study, its examples, a .gitignore and a CI recipe in {folder.resolve()}.",
        *(f"Kept your own {name}." for name in kept),
        "There, try: rmbc run --config replications=2",
        sep="\n",
    )
