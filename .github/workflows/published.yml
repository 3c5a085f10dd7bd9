name: Published models

on:
  workflow_dispatch:
  schedule:
    - cron: "17 4 * * 1" # Mondays, 04:17 UTC.

permissions:
  contents: read

jobs:
  score:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # A job for each model, as together they would fill a runner's disk.
    strategy:
      fail-fast: false
      matrix:
        model:
          - wsa-vocals
          - kim-vocals
          - viperx-vocals
          - leap-xe-vocals
          - resurrection-vocals
          - big-beta6x
          - becruily-deux
          - zfturbo-4stem
          - aname-4stem-large
          - sw-6stem
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: python -m pip install .
      # The models are not cached between runs, so that their addresses and hashes are checked too.
      - name: Download the model and score its vocals on the demo clip
        run: python benchmarks/published.py ${{ matrix.model }}
