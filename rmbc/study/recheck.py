"""Before stored fits are used, repeat some and compare.

No hash shows an environment variable, a database, or a script that a program sources. A changed
result does. So the data of the user's generators are drawn again, and the user's methods are fitted
again, as far as a short time allows. It is longer after a data file or a variable has changed. A
freeze also repeats all that the regression check would compare.
"""

import contextlib
import itertools
import json
import math
import os
import random
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.io.files import write_text
from rmbc.study.cache import fingerprint, hashes, journal
from rmbc.study.cache.file_tracker import written_files
from rmbc.study.cache.journal import Key
from rmbc.study.design import STUDY_FILE, Study, project_frozen_folder
from rmbc.study.faults import MachineFault
from rmbc.study.outputs import REPORT, outdate
from rmbc.study.progress import reminding, tell
from rmbc.study.run.repeat import NUDGES, Answers, Request, call_step, is_same_fit, repeat, vary
from rmbc.study.types import DRIFT, HEADLINE_MEASURES, TRUTH, Method, Row, digest
from rmbc.study.wording import listed

# What an ordinary run spends on drawing and on fitting, after the first of each kind.
_SECONDS_FOR_DATA, _SECONDS_FOR_FITS = 0.7, 0.2
_SECONDS_AFTER_A_CHANGE = 5.0
_MAX_FITS = 1000
# A slower method is not repeated at every run. See `_is_due`.
_SLOW_SECONDS, _SHARE_OF_TIME = 0.7, 0.01
# To learn whether a method is deterministic, a fit is repeated in this time, but at least twice.
_SECONDS_FOR_DOUBT, _MAX_REPEATS = 2.0, 20
# A method that is not deterministic has changed if a mean moved by so many standard errors.
_CLEAR_SHIFT, _MIN_PAIRS = 8, 6
_MAX_FILES = 10_000
# An edit to one of these is noticed in other ways, or decides no result.
_NO_DATA = (".py", ".yaml", ".yml", ".md", ".tex", ".ipynb", ".log", ".out", ".err")
_NOTES_FILE = "repeats.json"


def _project_files(outdir: str) -> Iterator[str]:
    output = Path(outdir).resolve()
    for folder, inner, files in os.walk("."):
        is_result = STUDY_FILE in files or "run.json" in files or Path(folder).resolve() == output
        inner[:] = sorted(n for n in inner if not n.startswith(".") and n != "__pycache__")
        if "pyvenv.cfg" in files or (is_result and folder != "."):
            inner.clear()
        else:
            yield from (os.path.normpath(os.path.join(folder, name)) for name in sorted(files))


def _surroundings(study: Study) -> str:
    """Hash the environment variables, and the times of the data files below the working folder."""
    written = written_files(journal.all_fits(study.outdir))
    data = (path for path in _project_files(study.outdir) if not path.endswith(_NO_DATA))
    files = (path for path in data if f"bytes:{path}" not in written)
    states = {path: fingerprint.file_state(path) for path in itertools.islice(files, _MAX_FILES)}
    return digest([hashes.variables(), states])


def _in_turns(keys: Iterable[Key]) -> list[Key]:
    """Put data sets into a random order in which the settings take turns."""
    shuffled, turns = list(keys), defaultdict[str, Iterator[int]](itertools.count)
    random.Random().shuffle(shuffled)
    return sorted(shuffled, key=lambda key: next(turns[key[0]]))


def _is_timeout(row: Row) -> bool:
    return row.get("message", "").startswith("Timeout")


def _has_shifted(pairs: list[tuple[Row, Row]]) -> bool:
    """Return whether fits that differ by chance also differ in the mean."""
    for name in ("mcr", "kld", "sensitivity"):
        gaps = [new.get(name, math.nan) - old.get(name, math.nan) for old, new in pairs]
        if len(gaps := list(filter(math.isfinite, gaps))) >= _MIN_PAIRS:
            error = np.std(gaps, ddof=1) / math.sqrt(len(gaps))
            if abs(np.mean(gaps)) > _CLEAR_SHIFT * error + 1e-6:
                return True
    return len(pairs) >= _MIN_PAIRS and all(old["status"] != new["status"] for old, new in pairs)


def _frozen_fits(study: Study, methods: list[Method]) -> dict[str, dict[Key, Row]]:
    """Return the first quick fits of these methods in the project's frozen run."""
    if not (methods and ((folder := project_frozen_folder(study)) / "run.json").is_file()):
        return {}
    from rmbc.study.analysis.io import read_run  # noqa: PLC0415 (slow)

    rows, _ = read_run(folder)
    rows = rows[(rows["status"] == "ok") & (rows["seconds"] < _SLOW_SECONDS)]
    keys = {(each.scenario, each.condition): each.key for each in study.settings}
    return {
        str(name): {
            (keys[row["scenario"], row["condition"]], row["replication"]): row
            for row in fits.sort_values("replication")[:_MAX_FITS].to_dict("records")
            if (row["scenario"], row["condition"]) in keys
        }
        for name, fits in rows[rows["method"].isin([m.name for m in methods])].groupby("method")
    }


def _has_moved(frozen: Row, repeated: list[Row]) -> bool:
    """Return whether a fit has twice given the same result, and not the frozen one."""
    if len(repeated) < 2 or vary(repeated) or repeated[0]["status"] != "ok":
        return False
    then, now = ([row[name] for name in HEADLINE_MEASURES] for row in (frozen, repeated[0]))
    is_same = np.allclose(then, now, DRIFT, equal_nan=True)
    return frozen["data_checksum"] == repeated[0]["data_checksum"] and not is_same


@dataclass
class _Sample:
    """Some of a method's stored fits, and what they gave when they were repeated.

    If the method has no fits in use, they are from the journals that were last set aside.
    """

    study: Study
    method: Method
    stored: dict[Key, Row] = field(default_factory=dict)
    repeated: dict[Key, Row] = field(default_factory=dict)
    required: list[Key] = field(default_factory=list)  # what a freeze must repeat
    is_in_use: bool = False

    def __post_init__(self) -> None:
        self.folder = journal.fits_folder(self.study.outdir, self.method)
        self.notes: dict[str, Any] = {"surroundings": "", "time": 0.0, "is_random": False}
        with contextlib.suppress(OSError, ValueError):
            self.notes |= json.loads((self.folder / _NOTES_FILE).read_bytes())

    def note(self, **notes: object) -> None:
        self.notes |= notes
        write_text(self.folder / _NOTES_FILE, json.dumps(self.notes))

    def choose(self, for_freeze: bool) -> None:
        """Choose the stored fits, in the order in which to repeat them."""
        study, method = self.study, self.method
        for folder in (self.folder, *journal.folders_set_aside(study, method)):
            if succeeded := journal.successes(study, method, folder):
                self.is_in_use = folder == self.folder
                if for_freeze:
                    self.required = [k for k in succeeded if k[1] <= study.checked_replications]
                # Failures wait for refit=failed.
                good = [key for key in succeeded if succeeded[key]]
                keys = [*self.required, *_in_turns(good or succeeded)[:_MAX_FITS]]
                rows = journal.fits_to(study, method, folder, set(keys))
                self.stored = {k: rows[k] for k in keys if for_freeze or not _is_timeout(rows[k])}
                return

    def seconds_of(self, key: Key) -> float:
        return self.stored[key].get("seconds", 0.0)

    def within(self, seconds: float) -> list[Key]:
        """Return the quickest fit, and others that took these seconds between them."""
        if not (keys := [key for key in self.stored if key not in self.required]):
            return []
        chosen = [quickest := min(keys, key=self.seconds_of)]
        for key in keys:
            if key != quickest and self.seconds_of(key) <= seconds:
                chosen.append(key)
                seconds -= self.seconds_of(key)
        return chosen

    def pairs(self, stored: dict[Key, Row]) -> dict[Key, tuple[Row, Row]]:
        """Pair stored fits with their repetitions."""
        both = {key: (stored[key], new) for key, new in self.repeated.items() if key in stored}
        return {
            k: (a, b)
            for k, (a, b) in both.items()
            if a.get("data_checksum") == b.get("data_checksum")
        }

    @property
    def differing(self) -> list[Key]:
        return [key for key, pair in self.pairs(self.stored).items() if not is_same_fit(*pair)]

    def folder_that_agrees(self) -> Path | None:
        """Return a folder of journals that were set aside, and have today's results."""
        for folder in journal.folders_set_aside(self.study, self.method):
            pairs = self.pairs(journal.fits_to(self.study, self.method, folder, self.repeated))
            if pairs and all(is_same_fit(*pair) for pair in pairs.values()):
                return folder
        return None


class _Recheck:
    """One run's repetitions. The report is outdated before any fit gains or loses its use."""

    def __init__(self, study: Study, cores: int, for_freeze: bool) -> None:
        self.study, self.cores, self.for_freeze = study, cores, for_freeze
        self.used = [m for m in study.methods if study.custom_measures or m.name in study.fitted]
        self.used = [method for method in self.used if method.name != TRUTH]
        checked = [method for method in self.used if for_freeze or not method.is_builtin]
        self.checked = [m for m in checked if m.name in study.fitted or journal.journals(study, m)]
        self.surroundings = _surroundings(study) if self.checked else ""
        others = [m for m in study.methods if not (m.is_builtin or m in self.checked)]
        self.frozen = _frozen_fits(study, [m for m in others if m.name in study.custom_methods])
        self.moved_since_freeze: list[str] = []

    def draw_unknown_data(self) -> None:
        """Draw the data sets whose checksums are not known, so that their fits count again."""
        if journal.has_fits_to_unknown_data(self.study, self.used):
            outdate(self.study, REPORT)
            call_step(replace(self.study, fitted=[TRUTH]), "fit_all", self.cores)

    def data_requests(self, checksums: dict[Key, str | None]) -> list[Request]:
        wanted = {each.key for each in self.study.settings if each.has_custom_generator}
        keys = _in_turns(key for key in checksums if key[0] in wanted)
        # Each setting is drawn once, however long that takes.
        first, rest = keys[: len(wanted)], keys[len(wanted) :]
        seconds = None if self.for_freeze else _SECONDS_FOR_DATA
        parts = (Request(TRUTH, rest[i :: self.cores], seconds) for i in range(self.cores))
        return [Request(TRUTH, first), *parts]

    def _is_due(self, sample: _Sample) -> bool:
        """Return whether to repeat a method. A slow one waits for a reason, or for some time."""
        seconds = min(map(sample.seconds_of, sample.stored))
        return bool(
            seconds < _SLOW_SECONDS
            or sample.notes["surroundings"] != self.surroundings
            or seconds < _SHARE_OF_TIME * (time.time() - sample.notes["time"])
            or journal.missing_fits(self.study, sample.method, self.study.all_replications)
        )

    def fit_requests(self, sample: _Sample) -> list[Request]:
        name, has_changed = sample.method.name, sample.notes["surroundings"] != self.surroundings
        for_all = _SECONDS_AFTER_A_CHANGE if has_changed else _SECONDS_FOR_FITS
        seconds = for_all / len(self.checked)
        requests = [Request(name, sample.required[i :: self.cores]) for i in range(self.cores)]
        if sample.stored and (self.for_freeze or self._is_due(sample)):
            requests.append(Request(name, sample.within(seconds), seconds))
        return requests

    def forget_changed_data(self, answers: Answers, checksums: dict[Key, str | None]) -> bool:
        """If a scenario's data differ, have all of them drawn again. Return whether any do."""
        scenarios = {setting.key: setting.base_name for setting in self.study.settings}
        changed = {
            scenarios[key[0]]
            for by_key in answers.values()
            for key, [row, *_] in by_key.items()
            if not row.get("machine_fault") and row.get("data_checksum") != checksums[key]
        }
        if changed:
            tell(f"The data of {listed(sorted(changed), 3)} have changed, so they are fitted anew.")
            outdate(self.study, REPORT)
            journal.forget_checksums(
                self.study, {k for k in checksums if scenarios[k[0]] in changed}
            )
            self.draw_unknown_data()
        return bool(changed)

    def repeated_samples(self, with_data: bool = True) -> list[_Sample]:
        """Repeat the draws and the fits. Fits to data that have changed would show nothing."""
        samples = [_Sample(self.study, method) for method in self.checked]
        for sample in samples:
            sample.choose(self.for_freeze)
        checksums = journal.checksums(self.study, self.study.all_replications)
        requests = [request for sample in samples for request in self.fit_requests(sample)]
        requests += self.data_requests(checksums) if with_data else []
        for name, fits in self.frozen.items():
            requests.append(Request(name, [k for k in fits for _ in range(2)], _SECONDS_FOR_FITS))
        answers = repeat(self.study, requests, self.cores)
        self.moved_since_freeze = [
            name
            for name, fits in self.frozen.items()
            if any(_has_moved(fits[key], rows) for key, rows in answers.pop(name, {}).items())
        ]
        if with_data and self.forget_changed_data(answers, checksums):
            return self.repeated_samples(with_data=False)
        for sample in samples:
            self.take_answers(sample, answers[sample.method.name])
        return samples

    def take_answers(self, sample: _Sample, answers: dict[Key, list[Row]]) -> None:
        name, rows = sample.method.name, {key: each[0] for key, each in answers.items()}
        if fault := next((row["message"] for row in rows.values() if row.get("machine_fault")), ""):
            if self.for_freeze:
                raise MachineFault(name, fault)
            tell(f"Warning: the stored fits of {name} cannot be checked on this machine ({fault}).")
        else:
            sample.repeated = {key: row for key, row in rows.items() if not _is_timeout(row)}

    def find_chance_differences(self, samples: list[_Sample]) -> list[str]:
        """Note which methods are not deterministic. Name those that only round differently here."""
        from rmbc.study.run.jobs import processor  # noqa: PLC0415 (slow, and rarely needed)

        plain, nudged = [], []
        for sample in samples:
            name, keys = sample.method.name, sample.differing
            key = min(keys, key=sample.seconds_of)
            plain.append(Request(name, [key] * _MAX_REPEATS, _SECONDS_FOR_DOUBT / len(samples)))
            is_rare = len(keys) <= max(1, len(sample.repeated) / 20)
            if is_rare and sample.stored[key]["environment"].get("processor") != processor():
                nudged += [Request(name, [key], nudge=nudge) for nudge in NUDGES]
        answers, rounding = [repeat(self.study, each, self.cores) for each in (plain, nudged)], []
        for sample, (name, [key, *_], *_) in zip(samples, plain, strict=True):
            again, moved = ([sample.repeated[key], *each[name][key]] for each in answers)
            if vary([row for row in again if not _is_timeout(row)]):
                sample.note(is_random=True)
                tell(
                    f"{name} is not deterministic: a fit gives another result each time. Its "
                    "stored fits are kept. To make it repeatable, pass $seed to it."
                )
            elif vary(moved):
                rounding.append(name)
        return rounding

    def is_stale(self, sample: _Sample) -> bool:
        if not sample.notes["is_random"]:
            return bool(sample.differing)
        pairs, allowed = sample.pairs(sample.stored), self.study.allowance_of(sample.method.name)
        if self.for_freeze and allowed is not None and len(sample.differing) > allowed * len(pairs):
            return True  # the regression check would fail on these fits
        return _has_shifted(list(pairs.values()))

    def run(self) -> None:
        self.draw_unknown_data()
        samples = self.repeated_samples()
        doubtful = [s for s in samples if s.is_in_use and s.differing and not s.notes["is_random"]]
        rounding = self.find_chance_differences(doubtful) if doubtful else []
        stale = [
            sample
            for sample in samples
            if sample.is_in_use and sample.method.name not in rounding and self.is_stale(sample)
        ]
        if stale:
            tell(
                f"The stored fits of {listed(each.method.name for each in stale)} are stale: "
                "when some were repeated, they gave other results. They are fitted anew."
            )
        for sample in samples:
            if sample in stale or (sample.repeated and not sample.is_in_use):
                outdate(self.study, REPORT)
                journal.set_aside(self.study, sample.method, sample.folder_that_agrees())
            if sample.repeated or not sample.stored:
                sample.note(surroundings=self.surroundings, time=time.time())


def recheck(study: Study, cores: int, for_freeze: bool = False) -> Study:
    """Take out of use the stored fits that no longer come out the same. Return the study then."""
    with reminding("some stored fits to be repeated", "That shows whether they are up to date."):
        (checking := _Recheck(study, cores, for_freeze)).run()
    return replace(journal.with_stored_fits(study), moved_since_freeze=checking.moved_since_freeze)
