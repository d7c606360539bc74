"""Two poses to pointing, widths and power. docs/beam-model.md has the equations.

1. `line_of_sight`: the `relative` position of two cars, their `heights`, and the `geometry` of the pointing errors.
2. `outage`: the `tail` of the loss; its `short_range` correction, or a sum over `directions`; the `solver`; `policies`.
3. `antennas`: the Gaussian `lobe`, the paper's `ideal` beam, and a real radio's `codebook` and `panels`.
4. The link `budget`.
5. `steering`, which commands one link by the poses; and `tracking`, which does so with the radio's readings.
6. `matching`, which agrees on the peers; and `sharing`, which fits the links on the channel together.
7. The `controller`, which keeps a `link` to each peer, takes it through its `states`, and joins the rest.

`settings` go in; a `command` and the `reasons` that are counted come out.
"""
