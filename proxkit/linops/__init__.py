"""Linear maps. Arrays, sparse matrices and SciPy or PyLops operators are accepted wherever one is."""

__all__: list[str] = []
