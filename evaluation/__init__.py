"""How good a policy is: its return, a bracket on the optimum, and comparisons between agents."""

from evaluation.certificates import certify
from evaluation.comparison import Comparison, compare
from evaluation.evaluator import Evaluation, evaluate

__all__ = ["Comparison", "Evaluation", "certify", "compare", "evaluate"]
