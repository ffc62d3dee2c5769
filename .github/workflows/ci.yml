name: CI
on: [push, pull_request]
permissions:
  contents: read
env:
  RMBC_CACHE_DIR: /tmp/rmbc-cache
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Keep the compiled code between runs
        uses: actions/cache@v5
        with:
          path: ${{ env.RMBC_CACHE_DIR }}
          # Runners differ in their processors, so each run adds to the latest cache.
          key: rmbc-checks-${{ github.run_id }}
          restore-keys: rmbc-checks-
      - name: Install R's mclust, against which ours is checked
        run: sudo apt-get update && sudo apt-get install -y --no-install-recommends r-cran-mclust
      - run: bash .ci/run
      - run: make wheel-check
      - run: make test ARGS="-m slow"
  pythons:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
        python: ["3.11", "3.14", "3.x"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - name: Keep the compiled code between runs
        uses: actions/cache@v5
        with:
          path: ${{ env.RMBC_CACHE_DIR }}
          # Runners differ in their processors, so each run adds to the latest cache.
          key: rmbc-${{ matrix.os }}-${{ matrix.python }}-${{ github.run_id }}
          restore-keys: rmbc-${{ matrix.os }}-${{ matrix.python }}-
      - run: make pythons-check ARGS=python
