"""The warning class of the estimators."""


class FitWarning(UserWarning):
    """Warning that a fit finished, but that its result may not be trustworthy.

    A fit issues at most one. Its message names each problem that was found, the column or cluster
    concerned, and a remedy. Examples are tied values, columns on very different scales, and a
    nearly empty cluster. The checks are skipped if the warning filters ignore every `FitWarning`.
    """
