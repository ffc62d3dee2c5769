"""RobustMixture's rules, each with the edit of `rmbc/_robust` that switches it off.

An edit is a file, a text that occurs in it once, and the text to put in its place.
"""

RULES = {
    # The layer before the core
    "codes": ("estimator.py", "Codes.of(X)", "Codes({})"),
    "derived columns": ("estimator.py", "relations=find_relations(X)", ""),
    "logarithms": ("estimator.py", ".best(self._chooses_scales)", ".best(False)"),
    "wild cells": ("trials.py", "learns, suspects.any(axis=1).mean()", "learns, 0"),
    "bad cells": ("trials.py", "MAX_ROUNDS = 5", "MAX_ROUNDS = 0"),
    # The columns
    "ties": (
        "ties.py",
        "return (variances if variances.any() else None), spikes",
        "return None, []",
    ),
    "spikes": ("core.py", "if variances is not None and (grouping", "if False and (grouping"),
    "crossing spikes": ("core.py", "if not (spikes and len(others)) or", "if True or"),
    "piles": ("ties.py", "= 0.01, 3", "= 0.0, 3"),
    "duplicates": ("core.py", "deduplicated_rows(coordinates)", "np.arange(n)"),
    "near copies": ("core.py", "if len(kept) < len(rows)", "if False"),
    # The model
    "learned background": ("sample.py", "learns: bool = True", "learns: bool = False"),
    "background's penalty": ("scored_fit.py", " + min(share / _MUCH_NOISE, 1)", ""),
    "t components": ("em.py", "(NORMAL_DF, 16.0, 8.0, 4.0)", "(NORMAL_DF,)"),
    "parameter penalty": ("em.py", "PARAMETER_PENALTY = 0.3", "PARAMETER_PENALTY = 0.0"),
    "early tuning": ("em.py", "SCARCE_ROWS = 12", "SCARCE_ROWS = 0"),
    # Noise components
    "tiny": ("scored_fit.py", "return is_noise | (sizes <", "return is_noise | (0 > sizes * "),
    "wide": ("scored_fit.py", "if (knows_k or is_small) and all(", "if False and all("),
    "tight": ("scored_fit.py", "if knows_k and sizes[is_broad]", "if False and sizes[is_broad]"),
    "extra groups": ("model_selection.py", "chosen = demoted", "pass"),
    "promotion": ("model_selection.py", "items() if k < n_clusters)", "items() if False)"),
    "rescue": ("model_selection.py", "if fewer and fewer.", "if False and fewer."),
    # The search
    "splits": ("split_merge.py", "[:N_SPLITS]", "[:0]"),
    "births": ("split_merge.py", "if len(surrounded):", "if False:"),
    "drops": ("split_merge.py", "[:N_DROPS]", "[:0]"),
    "merges": ("split_merge.py", "[:N_MERGES]", "[:0]"),
    "near ties": ("search.py", "chosen = max(ties, key=", "chosen = max([best], key="),
    "eroded clusters": ("model_selection.py", "if not best(fits).has_eroded_clusters", "if True"),
    "overlooked rows": ("core.py", "if len(searched) < SEARCH_ROWS or", "if True or"),
    # The number of clusters
    "eight columns": ("scored_fit.py", "min(p, PENALISED_COLUMNS)", "p"),
    "entropy": ("overlap.py", "3 / 8, 0.55", "3 / 8, 0.0"),
    "valleys": ("overlap.py", "for pair in overlapping:", "for pair in []:"),
    "halos": ("overlap.py", "(1 + nesting**2)", "1"),
    # The result
    "k-means": ("core.py", "by_kmeans = None if is_given", "by_kmeans = None if True"),
    "dense group": ("overlap.py", "DENSE_RATIO = 36", "DENSE_RATIO = np.inf"),
    "widening for tails": (
        "em.py",
        "1e-100), 1)[:, None, None]",
        "1e-100), 1)[:, None, None] ** 0",
    ),
}
