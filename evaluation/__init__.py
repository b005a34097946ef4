"""How good a policy is: its return, a bracket on the optimum, and comparisons between agents."""

from evaluation.certificates import certify
from evaluation.comparison import compare
from evaluation.evaluator import Evaluation, evaluate
from evaluation.results import Comparison
from evaluation.teaching import ValueShaping, demonstrations

__all__ = [
    "Comparison",
    "Evaluation",
    "ValueShaping",
    "certify",
    "compare",
    "demonstrations",
    "evaluate",
]
