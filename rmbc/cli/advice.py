"""The advice of `rmbc fit`, in terms of the options that its user has."""

import argparse

from rmbc._findings import Remedy, Wording


def wording(options: argparse.Namespace, method: str) -> Wording:
    """Return the wording of each remedy that the user of this command can follow."""
    phrases = {
        Remedy.GIVE_K: "give it with -k",
        Remedy.LIST_LARGER_K: "give -k a list with larger numbers",
        Remedy.CHOOSE_K: "leave out -k and --method to have the number of clusters chosen",
        Remedy.USE_RMBC: "use --method rmbc",
        Remedy.LOWER_ALPHA: "lower --alpha",
        Remedy.DROP_COLUMN: "leave the column out with --exclude",
        Remedy.FEWER_COLUMNS: "choose fewer columns with --columns",
        Remedy.DECLARE_MISSING: "declare it with --missing",
    }
    if options.clusters == "auto":
        phrases[Remedy.LOWER_K] = "give a smaller number of clusters with -k"
        phrases[Remedy.RAISE_K] = "give a larger number of clusters with -k"
    else:
        phrases[Remedy.RAISE_K] = "raise -k"
        if options.clusters != 1:
            phrases[Remedy.LOWER_K] = "lower -k"
    if method != "robust":
        phrases[Remedy.USE_ROBUST] = "use --method robust"
    if method != "robust" and not options.standardise:
        phrases[Remedy.STANDARDISE] = "leave out --no-standardise"
    return phrases
