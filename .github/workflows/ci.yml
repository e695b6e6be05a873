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
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache-dependency-path: "**/go.sum"
      - run: bash .ci/run tidy
      - run: bash .ci/run deps
      - run: bash .ci/run vet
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
        step: [test, install, bench, fuzz, "386", race]
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # the install step pushes HEAD to a new repository, which a shallow clone cannot do
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache-dependency-path: "**/go.sum"
      - run: bash .ci/run ${{ matrix.step }}
