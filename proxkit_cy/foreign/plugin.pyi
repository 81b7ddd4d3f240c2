from typing import Any

from proxkit_cy.kernel import Kernel

class Plugin(Kernel):
    def __init__(self, source: Any, parameters: Any) -> None: ...
