"""The engine that trains a fit without each fold of the rows."""
