"""What the loop asks of a solver."""

from abc import ABC, abstractmethod
from typing import ClassVar

from dsrf.ode.controllers import Controller
from dsrf.ode.tableau import Tableau


class BaseSolver(ABC):
    tableau: ClassVar[Tableau]
    adaptive: ClassVar[bool]

    @abstractmethod
    def controller(self, t_stop: float) -> Controller:
        """The controller of a solve that is corrected until `t_stop`."""
