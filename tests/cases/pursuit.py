from tests.support import Case, logistic_optimum, logistic_problem

_SMOOTH = Case(lambda: logistic_problem(l1=0.0), lambda: logistic_optimum(l1=0.0)[1])

CASES = {
    f"{prefix}{kind}_pursuit": _SMOOTH
    for prefix in ("", "accelerated_")
    for kind in ("matching", "random")
}
