"""Raw tables: encoding columns, the scikit-learn estimators, and their summary."""
