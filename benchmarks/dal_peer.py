"""The Phoenix in DAL's script. Run by `phoenix.py` in the peers' environment: a line of JSON in, and one out."""

import json
import sys
import time

import dal

TODAY = dal.Date_(2027, 1, 4)
NAMES = ["EQ[A]", "EQ[B]", "EQ[C]"]


def product(run: dict) -> object:
    """A note that has been called skips its later dates."""
    worst = f"MIN({', '.join(f'FIX({name})' for name in NAMES)}) / {run['initial']}"
    coupon = f"owed = owed + {run['coupon']} IF worst >= {run['coupon_level']} THEN note PAYS owed owed = 0 END"
    call = "IF worst >= 1 THEN note PAYS 100 called = 1 END"
    redeem = f"IF worst > {run['knock_in']} THEN note PAYS 100 ELSE note PAYS 100 * worst END"
    endings = [call] * (len(run["days"]) - 1) + [redeem]
    events = [f"IF called < 0.5 THEN worst = {worst} {coupon} {ending} END" for ending in endings]
    return dal.Product_New([dal.Cell_(TODAY.AddDays(day)) for day in run["days"]], events)


def model(run: dict) -> object:
    rate = run["rate"]
    correlations = dal.DoubleMatrix_([[1.0 if a == b else run["correlation"] for a in NAMES] for b in NAMES])
    if not run["smile"]:
        return dal.CorrelatedBSModelData_New(NAMES, [100.0] * 3, run["volatilities"], [rate] * 3, rate, correlations)
    factors, parts = [f"W{asset}" for asset in range(3)], [dal.HybridDeterministicRateData_New("rate", "USD", rate)]
    step = 1 / run["steps_per_year"]
    for name, factor, table in zip(NAMES, factors, run["local"], strict=True):
        surface = dal.LocalVolSurfaceData_New(factor, run["strikes"], run["local_times"], dal.DoubleMatrix_(table))
        parts.append(dal.HybridLocalVolEquityData_New(factor, name, "USD", factor, 100.0, rate, surface, step))
    return dal.HybridModelData_New(
        "all", "USD", parts, dal.HybridConstantCorrelationData_New("W", factors, correlations)
    )


if __name__ == "__main__":
    dal.EvaluationDate_Set(TODAY)
    for line in sys.stdin:
        run, started = json.loads(line), time.process_time()
        price = dal.MonteCarlo_Value(product(run), model(run), run["paths"], **run["options"])["PV"]
        print(json.dumps({"seconds": time.process_time() - started, "price": price}), flush=True)
