"""Pictures of clusterings, for the command, the study and `plot_clusters`."""
