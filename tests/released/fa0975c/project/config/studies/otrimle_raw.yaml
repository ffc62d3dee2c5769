# otrimle with the start of today's R package, against the authors' stored run, which used it.
title: otrimle with the raw start
outdir: results/otrimle_raw
judge: authors
only_methods: [otrimle]
methods:
  otrimle:
    params: {start: raw}
