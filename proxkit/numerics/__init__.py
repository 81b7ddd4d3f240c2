"""What second-order solvers and certificates share: scales, metrics, factorizations and Newton steps."""
