"""This library beside BlackJAX, nautilus, dynesty and emcee: `python -m benchmarks.peers`."""
