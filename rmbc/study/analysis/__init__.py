"""Turn the rows, one for each fit, into results.

A cell is one method in one setting, or in the summary one measure of it. A metric is the name of a
measure. A run's record is the content of its run.json.

collect     gather the rows from the journals and the frozen runs
frozen      read frozen runs, and take rows from them
tuning      the rows of the methods with the key `tune`
summary     means with Monte Carlo errors
verdicts    the published figures, and the rules for agreeing with them
comparison  paired tests between methods
factors     a sweep's factors, and the error of a mean over several settings
pooling     marginal means and mean ranks
results     `Results`, which holds all of this for the report
io          read and write the result files
diff        what changed between two runs, and `diff_text`, which puts it into words
earlier     the copies of a folder's earlier results, for that comparison
freezing    the target `freeze`, and `requirements`, the versions that it records
regression  the target `regression`, and `drift`, which judges the fits that moved in it
"""
