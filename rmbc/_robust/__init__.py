"""RobustMixture and its parts. docs/robust-mixture-internals.md describes the algorithm.

The modules, from the top down. Each imports only those below it.

    estimator        the public class
    trials           which version of the table the core sees; the steps are in `rmbc._screening`
    core             fits rows as they are: it searches on a subsample, and finishes on all rows
    remarks          what the search adds to the fit's warning
    model_selection  which numbers of clusters to search, and which fit to keep for each
    search           runs EM from many starts, and keeps the best fit for each number of clusters
    scored_fit       tells noise components from clusters, and computes the criterion
    overlap          valleys between clusters, the penalty for overlap, and when k-means decides
    split_merge      starts with one component more or fewer than an existing fit
    starts           k-means partitions to start from
    em               EM with shrunk covariances, normal or t components and leave-one-out densities
    components       one component's moments and distances, allowing for tied and missing cells
    sample           the points, with their ties, missing cells and bins
    preprocessing    column scales, the rows' order, duplicates, near copies and sample weights
    ties             the interval that each tied value stands for
    kernels/         the compiled inner loops

Terms used throughout:

    points           the n standardised rows, stored with the shape (p, n)
    component        one normal or t distribution of the mixture
    background       a product of histograms, one for each column, which explains scattered outliers
    noise component  a component that describes outliers. Every other component is a cluster
    score            the leave-one-out log likelihood, less the penalties for covariances and tails
    penalised score  the score, less a penalty for each component
    criterion        the penalised score, less a penalty for clusters that overlap
"""
