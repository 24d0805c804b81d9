"""A script's way to cash flows: `syntax`, `unroll` into a `graph`, the `past` folded in, a `tape` to `evaluate`."""
