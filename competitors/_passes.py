"""The limit on the work of the inner loops in mclust's M-steps. R has none."""

# A pass costs about p^3, so up to 100 features a model's limit is a few seconds.
_WORK, _FEWEST, _MOST = 2_000_000_000, 2000, 1_000_000
_FREE_IN_EACH_STEP = 20
_CALLS = 32


class UnsettledModel(Exception):
    """A model's inner loop has used up its passes."""


class Passes:
    """The passes that one model has left, over all its M-steps."""

    def __init__(self, p: int) -> None:
        self.left = min(max(_WORK // p**3, _FEWEST), _MOST)
        self._in_one_call = max(min(_WORK // p**3, _MOST) // _CALLS, 1)

    def stops(self) -> list[int]:
        """Give rising limits for one M-step: Python sees Ctrl-C only between compiled calls."""
        return [*range(self._in_one_call, self.left, self._in_one_call), self.left]

    def spend(self, taken: int) -> None:
        """Count one M-step's passes."""
        if taken > self.left:
            raise UnsettledModel
        self.left += _FREE_IN_EACH_STEP - taken
