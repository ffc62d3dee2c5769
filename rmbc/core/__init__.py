"""What the estimators of rmbc and competitors share. None of it is public."""
