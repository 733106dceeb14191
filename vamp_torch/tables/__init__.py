"""What serves the estimators alone."""
