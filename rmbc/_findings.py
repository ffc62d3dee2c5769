"""What was found to be wrong, kept apart from what the user can do about it.

A remedy that names a parameter is of no use at the command line, so each interface words the
remedies itself, and leaves out those that its user cannot follow.
"""

import enum
from collections.abc import Mapping
from typing import Any, Self


class Remedy(enum.Enum):
    """An action whose wording depends on the interface. The value is the wording for Python."""

    LOWER_K = "lower n_components"
    RAISE_K = "raise n_components"
    GIVE_K = "give it as n_components"
    LIST_LARGER_K = "give n_components a list with larger numbers"
    CHOOSE_K = "let RobustMixture() choose the number of clusters"
    USE_ROBUST = "use RobustMixture"
    USE_RMBC = "use RMBC"
    GIVE_MEANS = "give means_init"
    LOWER_ALPHA = "lower alpha"
    MORE_STARTS = "raise n_starts"
    MORE_ITERATIONS = "raise max_iter"
    STANDARDISE = "standardise the columns"
    DROP_COLUMN = "leave the column out"
    FEWER_COLUMNS = "choose fewer columns"
    DECLARE_MISSING = "replace it by NaN"
    # Only the table reader advises these. Their value is the wording for the command line.
    ENCODING = "set --encoding, for example to cp1250 or shift_jis"
    DELIMITER = "set --delimiter"
    DECIMAL = "set --decimal . or --decimal ,"
    HEADER = "set --header yes or --header no"
    SKIP = "set --skip for the lines above the table"
    SHEET = "set --sheet"
    COLUMNS = "name the columns with --columns"
    SKIP_INCOMPLETE = "for missing values pass --skip-incomplete"


Wording = Mapping[Remedy, str]
PYTHON: Wording = {remedy: remedy.value for remedy in Remedy}


def wording_for(estimator: Any) -> Wording:
    """Return the wording of the remedies that this estimator's user can follow."""
    wording, k = dict(PYTHON), getattr(estimator, "n_components", 1)
    if not hasattr(estimator, "max_iter"):
        del wording[Remedy.MORE_ITERATIONS]
    if any(each.__name__ == "RobustMixture" for each in type(estimator).__mro__):
        del wording[Remedy.USE_ROBUST]
    if isinstance(k, str):
        wording[Remedy.LOWER_K] = "give a smaller number of clusters as n_components"
        wording[Remedy.RAISE_K] = "give a larger number of clusters as n_components"
    return wording


def _sentences(text: str, remedies: tuple[Remedy | str, ...], when: str, wording: Wording) -> str:
    phrases = [each if isinstance(each, str) else wording.get(each) for each in remedies]
    if not (usable := [phrase for phrase in phrases if phrase]):
        return text
    advice = ", or ".join(filter(None, [", ".join(usable[:-1]), usable[-1]]))
    advice = f"{when}, {advice}" if when else advice[0].upper() + advice[1:]
    return f"{text} {advice}{'' if advice.endswith(',') else '.'}"  # as in --decimal ,


class Finding(str):
    """The message of an error or a warning, which remembers its parts.

    `text` says what was found. The `remedies` are alternatives, of which a plain string suits every
    interface. They apply only `when` that condition holds, if one is given.
    """

    text: str
    remedies: tuple[Remedy | str, ...]
    when: str

    def __new__(cls, text: str, *remedies: Remedy | str, when: str = "") -> Self:
        finding = super().__new__(cls, _sentences(text, remedies, when, PYTHON))
        finding.text, finding.remedies, finding.when = text, remedies, when
        return finding


def worded(message: str, wording: Wording) -> str:
    """Return a message with those of its remedies that `wording` has."""
    if isinstance(message, Finding):
        return _sentences(message.text, message.remedies, message.when, wording)
    return message


def messages_of(problem: BaseException, wording: Wording) -> list[str]:
    """Return each thing that an error or a warning reports, in this wording."""
    parts = getattr(problem, "_findings", problem.args[:1])
    if parts and all(isinstance(part, Finding) for part in parts):
        return [worded(part, wording) for part in parts]
    return [str(problem)]
