"""The Onsager matrices: the sample side, the coordinate side, and the probed form for correlated features."""
