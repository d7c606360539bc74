"""Many links on one channel. docs/sharing.md has the rules and the equations.

1. The `crowd`: who is near, and what each announces.
2. The `coupling` from every sender into every receiver, over the next moment.
3. The `allocation`: the links in their order of right of way, and the powers that serve them together.
4. Each link's `share`, which its steering obeys; its choice of `channels`; and the `coordinator`, which joins them.
"""
