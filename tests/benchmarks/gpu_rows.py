"""Rows that behave as a real one might, for the schedule's tests. Other processes import them."""

import os
import time

from benchmarks.gpu.schedule import Record


def raises():
    raise ValueError("two\nlines | and a bar")


def crashes():
    os._exit(3)


def hangs(turn=None):
    if turn is not None:
        turn()
    time.sleep(600)


def answers(outcome, turn):
    turn()
    return Record(outcome, first=3.0, second=2.0, ess=100.0)
