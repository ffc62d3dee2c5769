name: Newest dependencies
on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:
permissions:
  contents: read
env:
  RMBC_CACHE_DIR: /tmp/rmbc-cache
jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.14"
      - name: Keep the compiled code between runs
        uses: actions/cache@v5
        with:
          path: ${{ env.RMBC_CACHE_DIR }}
          # Runners differ in their processors, so each run adds to the latest cache.
          key: rmbc-newest-${{ github.run_id }}
          restore-keys: rmbc-newest-
      - run: make newest-check
