"""The search layer: starts, variation, selection and stopping."""
