"""Models and functions from other libraries."""
