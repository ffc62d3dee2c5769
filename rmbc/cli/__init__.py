"""The `rmbc` command. Its commands and options are public; its Python names are not."""

import argparse
import contextlib
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import rmbc
from rmbc._process_settings import collect_seldom, draw_without_a_screen
from rmbc.io.files import UserError

METHODS = ("robust", "rmbc", "refined", "tclust", "otrimle", "mclust")


def _whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0, not {text!r}")
    return int(text)


def _folder(text: str) -> Path:
    return Path(os.path.expanduser(text))  # a shell leaves the ~ in --run=~/out


def _level(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a probability such as 0.99, not {text!r}")


def _cluster_counts(text: str) -> int | list[int] | str:
    if text.lower() == "auto":
        return "auto"
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(
            f"give auto, or whole numbers as in 3 or 2,3,4, not {text!r}"
        )
    return int(text) if len(parts) == 1 else list(map(int, parts))


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    parser.add_argument(
        "-k",
        "--clusters",
        type=_cluster_counts,
        default="auto",
        help="how many: a number, numbers with commas to choose among, or auto (the default)",
    )
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default="robust", help="default: robust"
    )
    parser.add_argument("--columns", help="names or numbers from 1, with commas (default: numeric)")
    parser.add_argument(
        "--exclude", action="append", default=[], metavar="COLUMNS", help="those to leave out"
    )
    parser.add_argument(
        "--standardise",
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="give the columns one scale (default: yes, unless the method is robust)",
    )
    scales = parser.add_mutually_exclusive_group()
    scales.add_argument(
        "--log",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="those to fit on a logarithmic scale (default: robust chooses, the others take none)",
    )
    scales.add_argument(
        "--no-log", action="store_false", dest="chooses_log", help="take no logarithms"
    )
    parser.add_argument("--seed", type=_whole_number, default=0)
    parser.add_argument("--alpha", type=float, help="the share that tclust trims (default: 0.05)")
    parser.add_argument("-o", "--out", type=Path, help="the output folder (default: NAME-METHOD)")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, help="the parameters.json of rmbc fit, or its folder")
    _add_table(parser)
    parser.add_argument("--columns", help="those that stand for the fit's, if the names differ")
    parser.add_argument(
        "--level", type=_level, help="outliers lie outside every ellipsoid of this probability"
    )
    parser.add_argument("-o", "--out", type=Path, help="the folder (default: NAME-predicted)")


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="text such as CSV, .xlsx, Parquet, or - for standard input"
    )
    parser.add_argument("--sheet", help="a workbook's sheet, by name or number from 1")
    parser.add_argument("--truth", metavar="COLUMN", help="known classes, to compare with")
    parser.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="CODES",
        help="what stands for a missing value, such as 99,-999",
    )
    reading = parser.add_argument_group("for a file that is ambiguous")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--delimiter", help="one character, tab or space")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    reading.add_argument("--header", choices=("yes", "no"), help="whether the first row has names")
    reading.add_argument("--skip", type=_whole_number, help="the lines above the table")
    reading.add_argument(
        "--skip-incomplete",
        action="store_true",
        help="leave out the rows with a missing value, and write them back unlabelled",
    )


def _add_configuration(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("--configfile", type=Path, help="as given to rmbc run", **several)
    parser.add_argument("--config", metavar="KEY=VALUE", help="likewise", **several)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rmbc", description="Robust model-based clustering.")
    parser.add_argument("--version", action="version", version=f"rmbc {rmbc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fit(commands.add_parser("fit", help="cluster the rows of a table", allow_abbrev=False))
    _add_predict(
        commands.add_parser("predict", help="label new rows with a stored fit", allow_abbrev=False)
    )
    init = commands.add_parser("init", help="write a Snakefile and a configuration for the study")
    init.add_argument("folder", type=Path, nargs="?", default=Path())
    commands.add_parser(
        "run",
        help="run the study, with one progress bar",
        usage="rmbc run [TARGET] [--cores N] [--configfile FILE] [--config KEY=VALUE ...]",
        description="Run the study. Every argument goes to Snakemake, and its output to a log.",
        allow_abbrev=False,
    )
    diff = commands.add_parser("diff", help="say what changed between two runs", allow_abbrev=False)
    for name in ("old", "new"):
        diff.add_argument(name, type=Path, help="a results folder or a frozen run")
    diff.add_argument("--markdown", action="store_true", help="write text for a pull request")
    diff.add_argument(
        "-o", "--out", type=Path, help="a file for all changes (default: rmbc-diff.md, if needed)"
    )
    replay = commands.add_parser("replay", help="run one fit of the study in the foreground")
    for name in ("method", "scenario", "condition"):
        replay.add_argument(name)
    replay.add_argument("replication", type=_whole_number)
    _add_configuration(replay)
    replay.add_argument(
        "--run", type=_folder, metavar="OUTDIR", help="take a run's own configuration"
    )
    status = commands.add_parser("status", help="say how far a running or stopped study has got")
    status.add_argument(
        "run", nargs="?", type=Path, metavar="OUTDIR", help="default: the latest run in results/"
    )
    _add_configuration(status)
    return parser


def _with_codes_joined(words: list[str]) -> list[str]:
    """Join `--missing` to a value such as -999,99, which argparse would take for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--missing"] and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


class _Output(io.FileIO):
    """Drops what is written once nobody reads it, as after `| head`, so that the work goes on."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            return len(content)


def _outliving_its_reader(stream: Any) -> Any:
    if stream is None or stream.isatty():
        return stream
    output = io.BufferedWriter(_Output(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(output, stream.encoding, stream.errors, line_buffering=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is None:
        collect_seldom()
        if (sys.stdout, sys.stderr) == (sys.__stdout__, sys.__stderr__):
            sys.stdout, sys.stderr = map(_outliving_its_reader, (sys.stdout, sys.stderr))
    draw_without_a_screen()
    words, parser = list(sys.argv[1:] if arguments is None else arguments), _parser()
    for_snakemake = words[:1] == ["run"] and not {"-h", "--help"} & set(words)
    options = parser.parse_args(words[:1] if for_snakemake else _with_codes_joined(words))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not fit the console
    try:
        module = "study" if options.command in ("replay", "status") else options.command
        # Imported only now, so that --help is instant.
        command = getattr(importlib.import_module(f"rmbc.cli.{module}"), options.command)
        return command(words[1:] if options.command == "run" else options) or 0
    except (UserError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        if options.command == "replay":  # whose purpose is the traceback
            raise
        print("Stopped.", file=sys.stderr)
        return 130
