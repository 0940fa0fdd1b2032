"""The paper's experiments, one command each. See docs/paper.md."""

from wtyd.studies.runner import STUDIES, run_study

__all__ = ["STUDIES", "run_study"]
