"""The limit on the work of the inner loops in mclust's M-steps. R has none."""

# A pass costs about p^3, so up to 100 features a model's limit is a few seconds.
_WORK_LIMIT, _MIN_PASSES, _MAX_PASSES = 2_000_000_000, 2000, 1_000_000
_FREE_PASSES_PER_STEP = 20


class BudgetExhausted(Exception):
    """A model's inner loop has used up its passes."""


class IterationBudget:
    """The passes that one model has left, over all its M-steps."""

    def __init__(self, p: int) -> None:
        self.left = min(max(_WORK_LIMIT // p**3, _MIN_PASSES), _MAX_PASSES)

    def spend(self, taken: int) -> None:
        """Count one M-step's passes."""
        if taken > self.left:
            raise BudgetExhausted
        self.left += _FREE_PASSES_PER_STEP - taken
