"""What an engine is: it turns a step of descent into held-out predictions.

`onsager` and `folds` hold the engines themselves.
"""
