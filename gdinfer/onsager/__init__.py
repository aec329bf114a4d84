"""The engines that follow the Onsager recursion.

`recursion` is Algorithm 1, `engines` runs it beside descent, and the other files serve them.
"""
