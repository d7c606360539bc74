"""The closed loop: the radio's readings steer. docs/feedback.md has the equations.

1. The `receiver`'s model, and the `bearing` that a reading gives by it.
2. The `track`: an EKF of the peer's relative position and our misalignment, with its `motion` and its `updates`.
3. The `channel`: the path's gain, from our readings and what the `remote` end reports.
4. What is kept of each `link` and of the `radio`; taking in `readings` and their `levels`; slow `learning`.
5. Whether the link has a `lock`, and the `search` if it has not.
6. The ideal `beams` or `codebook_beams`; `probing` or `leaning`; the `margin` and the `power`; `steering` joins them.

The controller sees only the `loop`. A daemon runs the `rehearsal` before it is ready.
"""
