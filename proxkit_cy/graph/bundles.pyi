from typing import Any

from numpy.typing import NDArray

from proxkit_cy.graph.edges import Graph

def sweep(
    graph: Graph,
    starts: NDArray[Any],
    active: NDArray[Any],
    capacity: NDArray[Any],
    step: NDArray[Any],
    mobility: NDArray[Any],
    x: NDArray[Any],
    flow: NDArray[Any],
    count: int,
    streak: int,
    delay: float,
) -> tuple[int, float]: ...
def curvatures(graph: Graph, starts: NDArray[Any], mobility: NDArray[Any]) -> NDArray[Any]: ...
