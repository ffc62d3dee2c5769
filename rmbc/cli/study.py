"""`rmbc replay` and `rmbc status`, which look at a study without running it."""
# ruff: noqa: PLC0415 (status needs none of the numerical code)

import argparse
import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from rmbc.io.files import UserError
from rmbc.study.config.load import default_project, load_recorded, load_study
from rmbc.study.config.yaml_io import overlay, read_settings, read_yaml
from rmbc.study.design import STUDY_FILE, Study
from rmbc.study.status import status as describe_status


def _study(options: argparse.Namespace) -> Study:
    """Return the study of a run's folder, or else that of the configuration."""
    files, overrides = options.configfile, dict[str, Any]()
    for layer in (*map(read_yaml, files), read_settings(options.config)):
        overrides = overlay(overrides, layer, keep_nulls=True)
    if options.run is None:
        return replace(load_study(default_project(), overrides, files), config_words=options.config)
    if overrides:
        raise UserError("A run has its own configuration. Leave out --configfile and --config.")
    with contextlib.suppress(OSError, TypeError, KeyError):
        return Study.read(options.run / STUDY_FILE)
    from rmbc.study.analysis.io import RECORD_FILE, read_run

    was_run = (options.run / STUDY_FILE).is_file()  # or it is frozen, and nothing is written to it
    if (was_run or options.command == "replay") and (options.run / RECORD_FILE).is_file():
        configuration = read_run(options.run)[1]["configuration"]
        return load_recorded(configuration, str(options.run) if was_run else "results")
    raise UserError(f"{options.run} holds no run. Give the folder of its report.")


def replay(options: argparse.Namespace) -> int:
    """Repeat one fit, and return the exit status."""
    from rmbc.study.replay import replay as replay_fit

    where = options.scenario, options.condition, options.replication
    return 0 if replay_fit(_study(options), options.method, *where, options.run) else 1


def status(options: argparse.Namespace) -> None:
    """Print how far a study has got. With no arguments, it is the one that was begun last."""
    if not (options.run or options.configfile or options.config):
        begun = sorted(Path("results").glob(f"*/{STUDY_FILE}"), key=lambda p: p.stat().st_mtime)
        options.run = begun[-1].parent if begun else None
    study = _study(options)
    print(describe_status(replace(study, outdir=str(options.run)) if options.run else study))
