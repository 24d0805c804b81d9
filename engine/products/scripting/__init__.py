"""A script's way to cash flows: `syntax`, `unroll` into a `graph`, the `past` folded in, a `tape` to `evaluate`.

Nothing is compiled at request time. `jumps`, `size`, `adjoint` and `means` read the graph. For a script with rights,
`ordering`, `stepwise` and `gauge` cut it at its dates.
"""
