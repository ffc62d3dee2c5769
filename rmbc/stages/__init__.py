"""The stages of the paper's method, of which KTau, SEstimator, RMBC and RefinedRMBC are made."""
