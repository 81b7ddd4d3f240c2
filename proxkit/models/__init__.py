"""Problem definitions and their scikit-learn estimators."""
