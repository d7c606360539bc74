"""Many links on one channel. docs/sharing.md has the rules and the equations.

1. The `crowd`: the links around us, the `coupling` between them, and the `allocation` of power that serves them.
2. For each of ours: the `want` of its steering, the noise `rise`, its `standing`, the `notice` that it gives, and its
   choice of `channels`. Together they make its `share`, which the steering obeys.
3. The `coordinator`, which joins them and writes our bulletin.
"""
