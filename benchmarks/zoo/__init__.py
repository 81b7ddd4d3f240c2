"""Published convex models, each written with proxkit and with CVXPY. Run ``python benchmarks/zoo``."""
