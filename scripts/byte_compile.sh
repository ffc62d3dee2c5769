#!/usr/bin/env bash
# Byte-compile an environment as pip would, but on all cores and without the libraries' own tests.
# As for pip, a file that does not compile is no error.
"$1/bin/python" -W ignore -m compileall -qq -j 0 -x 'site-packages/.*/tests/' "$1/lib" || true
