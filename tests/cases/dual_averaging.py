from tests.support import Case

CASES = {
    "online_to_batch": Case(tol=1e-3),
    "anytime_online_to_batch": Case(tol=1e-5),
    "accelerated_dual_averaging": Case(tol=1e-5),
    "universal_dual_averaging": Case(tol=1e-4),
}
