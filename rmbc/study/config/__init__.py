"""What is to be run: the configuration, its checks, and its cut into jobs."""
