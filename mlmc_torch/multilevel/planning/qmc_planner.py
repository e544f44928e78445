"""Plan levels of Sobol points, which grow in powers of two (Giles and Waterhouse, 2009)."""

import copy
import math
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.planning.planner import Plan, Planner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.sobol import SCRAMBLES

# A mean's variance falls like a power of its points: from 1 on fine levels to 2 on smooth ones.
_RATE = 1.4
_ROUNDING = 1.2


class DoublingPlanner(Planner):
    """A `Planner` that reads the noise from the scrambles. Other levels are planned as ever."""

    def __init__(self, problem: Problem, ledger: Ledger, tolerance: Tolerance):
        super().__init__(problem, ledger.with_scramble_noise(), tolerance)
        self._base_variance = ledger.term(ledger.base).variance

    def plan(self) -> Plan:
        """Let the levels that are far from their aim go most of the way, while the others wait.

        Near the aim, only the level that is furthest from its share doubles.
        """
        plan = super().plan()
        growths = {
            request: 1 + request.samples / self.ledger.records[request.level].fine.count
            for request in plan.requests
            if self._extends_points(request)
        }
        if not growths:
            return plan
        if far := [self._grown(r, growth) for r, growth in growths.items() if growth >= 2]:
            return replace(plan, requests=far)
        others = [request for request in plan.requests if request not in growths]
        doubled = self._grown(max(growths, key=growths.__getitem__), 1.0)
        return replace(plan, requests=sorted([doubled, *others]))

    def _extends_points(self, request: Request) -> bool:
        """Whether ``request`` continues an unbroken run of Sobol points."""
        if request.level > self.ledger.finest:
            return False
        record = self.ledger.records[request.level]
        unbroken = not request.coupled or record.correction.count == record.fine.count
        return bool(record.scrambles) and unbroken

    def _grown(self, request: Request, growth: float) -> Request:
        """Bring each scramble to a power of two. Independent samples would need ``growth``."""
        count = self.ledger.records[request.level].fine.count
        points = count / SCRAMBLES * max(_ROUNDING * growth ** (1 / _RATE), 2)
        return request._replace(samples=SCRAMBLES * 2 ** max(int(math.log2(points)), 1) - count)

    def _with_sharper_sd(self, totals: Array) -> Array:
        """Allow the sd the work that it would get if the mean had gained nothing."""
        plain, variances = copy.copy(self), self.state.variances.copy()
        variances[0] = np.maximum(variances[0], self._base_variance)
        plain.state = replace(self.state, variances=variances)
        wanted = Planner._with_sharper_sd(plain, totals)
        # Points only double, which is too much for a small shortfall in the sd alone.
        if wanted[0] < math.sqrt(2) * self.state.counts[0] and self.ledger.records[0].scrambles:
            wanted[0] = totals[0]
        return wanted
