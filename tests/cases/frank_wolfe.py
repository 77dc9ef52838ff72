from tests.convex import Instance
from tests.support import Case

_BALL = Instance("l1_ball", "logistic", l2=0.05)

CASES = {"frank_wolfe": Case(problem=_BALL.problem, optimum=lambda: _BALL.optimum)}
