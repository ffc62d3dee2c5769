name: Regression check
on: [push, pull_request]
permissions:
  contents: read
env:
  RMBC_CACHE_DIR: /tmp/rmbc-cache
jobs:
  regression:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          # The freeze records its Python here, and its libraries beside it.
          python-version-file: results/reference/python-version
      - name: Keep the compiled code between runs
        uses: actions/cache@v5
        with:
          path: ${{ env.RMBC_CACHE_DIR }}
          # Runners differ in their processors, so each run adds to the latest cache.
          key: rmbc-regression-${{ github.run_id }}
          restore-keys: rmbc-regression-
      - run: pip install --requirement requirements.txt --requirement results/reference/requirements.txt
      - run: command -v rmbc || { echo "Say in requirements.txt where rmbc comes from."; exit 1; }
      - run: bash .ci/run
