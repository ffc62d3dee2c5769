"""Fit the methods and score the fits.

jobs            the entry point, `run_batch`: find the missing fits, and store each as it finishes
pool            start, watch and replace the worker processes
repeat          fit again without storing, to see whether a result comes out the same
compiling       share the first run's compiling among the workers
preload         what the fork server imports before it forks a worker
worker          the loop inside a worker
replication     fit and score one method on one data set
methods         build an estimator from a class, a function or a command
result_adapter  read labels and a mixture from whatever the method returned
measures        MCR, KLD, sensitivity and the other measures
"""
