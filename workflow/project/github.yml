name: Regression check
on: [push, pull_request]
permissions:
  contents: read
jobs:
  regression:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install --requirement requirements.txt
      - run: command -v rmbc || { echo "Say in requirements.txt where rmbc comes from."; exit 1; }
      - run: bash .ci/run
