"""Member 7 of 8 misbehaves from its fourth call on, in the way that $FAULT names."""

import os
import signal
import sys
import time

import numpy as np

import mpihybrid as mh

fault, calls = os.environ["FAULT"], np.zeros(8, int)
print("a problem file may print")


def apply(X, idx):
    calls[idx] += 1
    due = calls[idx] == 4
    if fault == "slow neighbour" and (due & (idx == 1)).any():
        time.sleep(600)
    if not (due & (idx == 6)).any():
        return X / 2
    if fault.startswith("SIG"):
        os.kill(os.getpid(), getattr(signal, fault))
        os.kill(os.getpid(), getattr(signal, fault))
        return X / 2
    if fault == "exit":
        sys.exit(0)
    if fault == "nan":
        return np.where(idx[:, None] == 6, np.nan, X)
    raise ZeroDivisionError("the model broke")


problem = mh.Problem([1.0, 2.0], mappings=mh.Mappings(8, apply))
