name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install R's mclust, against which ours is checked
        run: sudo apt-get update && sudo apt-get install -y --no-install-recommends r-cran-mclust
      - run: bash .ci/run
