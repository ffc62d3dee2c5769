"""The sentences that the search adds to RobustMixture's FitWarning."""

from rmbc._robust.model_selection import max_clusters
from rmbc._robust.scored_fit import ScoredFit

# A rival is a different clustering below this ARI, and as good above this share of the separation.
_DIFFERENT, _AS_SEPARATED = 0.5, 0.9
K_MEANS = (
    "The best mixture has its clusters inside one another, as for peaked or skewed data. So these "
    "are the clusters of k-means instead, with one covariance for all."
)


def on_number_of_clusters(
    fits: dict[int, ScoredFit], chosen: ScoredFit, is_auto: bool
) -> list[str]:
    """Return a sentence if there may be more clusters than were chosen."""
    k, likeliest = len(chosen.clusters), max(fits, key=lambda k: fits[k].penalised_score)
    if is_auto and k == max_clusters(chosen.candidate.sample) > 1:
        return [
            f"The search stopped at {k} clusters, and more might fit better still. The data may "
            "have no distinct groups of a normal shape."
        ]
    if not is_auto and len(fits) > 1 and k == max(fits):
        return [
            f"The best number of clusters, {k}, is the largest that was tried, so there may be "
            "more. Give n_components a list with larger numbers."
        ]
    if likeliest > k + 1 and (chosen.has_overlap or likeliest >= max(2 * k, k + 4)):
        return [
            f"{likeliest} clusters would fit better than {k}, but they overlap. "
            "If you know the number, give it as n_components."
        ]
    return []


def _agreement(first: ScoredFit, second: ScoredFit) -> float:
    from sklearn.metrics import adjusted_rand_score  # noqa: PLC0415 (slow, and rarely needed)

    return adjusted_rand_score(first.candidate.labels(), second.candidate.labels())


def on_rivals(chosen: ScoredFit) -> list[str]:
    """Return a sentence if a quite different clustering is as likely and as well separated."""
    rivals = (each for each in chosen.rivals if each.separation > _AS_SEPARATED * chosen.separation)
    if all(_agreement(chosen, each) > _DIFFERENT for each in rivals):
        return []
    return [
        "Quite different clusters fit these data about as well, so the result may depend on "
        "random_state. More rows, fewer columns or fewer clusters would help."
    ]
