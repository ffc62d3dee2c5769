"""Methods that go wrong in each way that a user's can, on about half of the data sets."""

import os
import signal
import time

import numpy as np


class Faulty:
    def __init__(self, fault, always=False):
        self.fault, self.always = fault, always

    def fit(self, X):
        self.weights_, self.means_ = np.ones(1), X.mean(axis=0, keepdims=True)
        self.covariances_ = np.cov(X.T)[None]
        if self.always or strikes(X):
            getattr(self, self.fault)(X)
        return self

    def raises(self, X):
        raise RuntimeError("<b>no</b>\n=1+1")

    def exits(self, X):
        raise SystemExit(0)

    def nan(self, X):
        self.means_ *= np.nan

    def indefinite(self, X):
        self.covariances_ *= -1

    def mutates(self, X):
        X += 1

    def crashes(self, X):
        os.kill(os.getpid(), signal.SIGSEGV)

    def hangs(self, X):
        time.sleep(600)

    def misshapen(self, X):
        self.means_ = self.means_.T


def strikes(X):
    return X[0, 0] > X[1, 0]
