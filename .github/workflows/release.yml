# Builds the wheel and the shell for each platform, and keeps them as artifacts of the run. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 150
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/release dist
        shell: bash
      - uses: actions/upload-artifact@v4
        with:
          name: random-join-${{ runner.os }}-${{ runner.arch }}
          path: dist
          if-no-files-found: error
