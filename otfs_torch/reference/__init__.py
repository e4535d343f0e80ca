"""The paper as dense NumPy: to read, to test against and to time against. It shares no code with the rest."""

from otfs_torch.reference.algorithm import Iterate, algorithm_1, algorithm_2
from otfs_torch.reference.model import Model

__all__ = ["Iterate", "Model", "algorithm_1", "algorithm_2"]
