"""Today's anchor, written back as an earlier format had it."""


def in_the_fields_of(stored, anchor):
    """The anchor's value for each field that the stored one has."""
    today = anchor.model_dump(mode="json")
    older = {
        "position": today["record"],
        "carried_from": today["proxy_of"],
        "survey_work": today["expansion_work"],
        "grid_bias": anchor.biases.time_steps if anchor.measured else None,
        "greeks": {
            greek: [_greek(*pair) for pair in zip(stored["greeks"][greek], each, strict=True)]
            for greek, each in anchor.greeks.items()
        },
    }
    return {name: (today | older)[name] for name in stored}


def _greek(stored, greek):
    errors = greek.errors
    older = {"std_error": errors.sampling, "grid_bias": errors.time_steps, "stencil_bias": errors.approximation}
    return {name: (greek.model_dump(mode="json") | older)[name] for name in stored}
