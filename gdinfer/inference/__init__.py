"""Inference on one data set: `infer`, its `Path`, intervals, signal strength and validation."""
