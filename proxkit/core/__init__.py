"""The four abstractions, problems, results, certificates and the driver."""


class ConvergenceWarning(UserWarning):
    """A run stopped before its certificate met the tolerance."""
