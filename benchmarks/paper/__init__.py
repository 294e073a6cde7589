"""The paper's experiments: its rivals, its measures and its tables."""
