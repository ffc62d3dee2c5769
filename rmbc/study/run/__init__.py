"""From a data set to a row of measures, for many replications at once."""
