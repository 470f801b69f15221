"""The paper's theorems as code: from a problem's constants to settings with a guarantee.

Each function takes keywords only, and either ``steps`` or ``accuracy``. The constants are the
theorems' own, and far more cautious than practice needs. Source: Gorbunov, Danilova and
Gasnikov (2020), appendices F and G.
"""

from ._plan import Plan, Setup
from ._sgd import plan_restarted_sgd, plan_sgd, plan_strongly_convex_sgd
from ._sstm import plan_restarted_sstm, plan_sstm

__all__ = [
    "Plan",
    "Setup",
    "plan_restarted_sgd",
    "plan_restarted_sstm",
    "plan_sgd",
    "plan_sstm",
    "plan_strongly_convex_sgd",
]
