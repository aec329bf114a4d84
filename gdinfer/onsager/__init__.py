"""The Onsager recursion and its memory. `recursion` is Algorithm 1; the other files serve it."""
