"""The findings that the search adds to RobustMixture's FitWarning."""

from rmbc._findings import Finding, Remedy
from rmbc._robust.model_selection import max_clusters
from rmbc._robust.scored_fit import ScoredFit

# A rival is a different clustering below this ARI, and as good above this share of the separation.
_DIFFERENT, _AS_SEPARATED = 0.5, 0.9
K_MEANS = Finding(
    "The best mixture has its clusters inside one another, as for peaked or skewed data. So these "
    "are the clusters of k-means instead, with one covariance for all."
)


def on_number_of_clusters(
    fits: dict[int, ScoredFit], chosen: ScoredFit, is_auto: bool
) -> list[Finding]:
    """Return a finding if there may be more clusters than were chosen."""
    k, likeliest = len(chosen.clusters), max(fits, key=lambda k: fits[k].penalised_score)
    if is_auto and k == max_clusters(chosen.candidate.sample) > 1:
        text = f"The search stopped at {k} clusters, and more might fit better still."
        return [Finding(f"{text} The data may have no distinct groups of a normal shape.")]
    if not is_auto and len(fits) > 1 and k == max(fits):
        text = f"The best number of clusters, {k}, is the largest that was tried"
        return [Finding(f"{text}, so there may be more.", Remedy.LIST_LARGER_K)]
    if likeliest > k + 1 and (chosen.has_overlap or likeliest >= max(2 * k, k + 4)):
        text = f"{likeliest} clusters would fit better than {k}, but they overlap."
        return [Finding(text, Remedy.GIVE_K, when="If you know the number")]
    return []


def _agreement(first: ScoredFit, second: ScoredFit) -> float:
    from sklearn.metrics import adjusted_rand_score  # noqa: PLC0415 (slow, and rarely needed)

    return adjusted_rand_score(first.candidate.labels(), second.candidate.labels())


def on_rivals(chosen: ScoredFit) -> list[Finding]:
    """Return a finding if a quite different clustering is as likely and as well separated."""
    rivals = (each for each in chosen.rivals if each.separation > _AS_SEPARATED * chosen.separation)
    if all(_agreement(chosen, each) > _DIFFERENT for each in rivals):
        return []
    text = "Quite different clusters fit these data about as well, so the result may depend on"
    return [Finding(f"{text} the seed.", "use more rows", Remedy.FEWER_COLUMNS, Remedy.LOWER_K)]
