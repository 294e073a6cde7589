name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: bash .ci/run
        env:
          SLOW_TESTS: ${{ github.event_name == 'schedule' && 'slow' || '' }}

  versions:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          # Old releases use names that their own, newer dependencies have since deprecated.
          - { python: "3.11", resolution: lowest-direct, flags: "-W ignore::DeprecationWarning" }
          - { python: "3.13", resolution: highest, flags: "" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install the versions at one end of the stated ranges
        run: |
          pip install uv
          uv venv --seed
          uv pip install --resolution ${{ matrix.resolution }} -e ".[arviz,bilby,getdist,numpyro,plot,pymc]"
          uv pip freeze --exclude-editable | grep -v '^dynesty==' > "$RUNNER_TEMP/versions.txt"
          uv pip install -c "$RUNNER_TEMP/versions.txt" -e ".[test]"
      - run: .venv/bin/pytest -n 2 -m "not long" ${{ matrix.flags }} --ignore tests/benchmarks --ignore tests/test_notebooks.py
