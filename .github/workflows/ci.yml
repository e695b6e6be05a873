# Each job calls steps of .ci/run, so a failure here can be repeated on any machine with the same command.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  quick:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # the api step needs the released commit
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache-dependency-path: "**/go.sum"
      - run: bash .ci/run tidy
      - run: bash .ci/run deps
      - run: bash .ci/run vet
      - run: bash .ci/run api
      - run: bash .ci/run lint
      - run: bash .ci/run build

  slow:
    name: ${{ matrix.step }}
    needs: quick
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        step: [test, upgrade, install, bench, fuzz, "386", race]
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # upgrade needs the released commit, and install pushes HEAD, which a shallow clone cannot do
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache-dependency-path: "**/go.sum"
      - run: bash .ci/run ${{ matrix.step }}
