"""The result, and the ways to show, compare and store it."""
