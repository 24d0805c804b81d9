"""Today's anchor, written back as an earlier format had it."""


def in_the_fields_of(stored, anchor):
    """The anchor's value for each field that the stored one has."""
    today = anchor.model_dump(mode="json")
    today |= today["accounts"] | (today["recipe"] or {"plan": None, "estimators": {}})
    older = {
        "accounts": {name: today["accounts"][name] for name in stored.get("accounts", ())},
        "carried_from": today["proxy_of"],
        "survey_work": today["proxy_work"],
        "grid_bias": anchor.biases.time_steps if anchor.measured else None,
        "greeks": {
            greek: [_greek(*pair) for pair in zip(stored["greeks"][greek], each, strict=True)]
            for greek, each in anchor.greeks.items()
        },
    }
    return {name: (today | older)[name] for name in kept_of(stored)}


def kept_of(stored):
    """All but its polynomial, which held only under the numerics of its own release."""
    return {name: value for name, value in stored.items() if name not in ("position", "expansion")}


def _greek(stored, greek):
    errors = greek.errors
    older = {"std_error": errors.sampling, "grid_bias": errors.time_steps, "stencil_bias": errors.approximation}
    return {name: (greek.model_dump(mode="json") | older)[name] for name in stored}
