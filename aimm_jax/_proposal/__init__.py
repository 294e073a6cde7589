"""The padded arrays of components, and how they are fitted."""
