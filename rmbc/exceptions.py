"""The warning class of the estimators."""


class FitWarning(UserWarning):
    """A fit has ended, but something about it should be known before it is trusted."""
