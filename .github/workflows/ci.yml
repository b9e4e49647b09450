name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0 # pip clones the checkout, to try an install from a git URL
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v3
        with:
          micromamba-binary-path: ${{ runner.temp }}/micromamba/micromamba
          init-shell: none
      - run: PATH="$RUNNER_TEMP/micromamba:$PATH" .ci/run

  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - name: Build the sdist and every wheel
        run: |
          pip install -e ".[release]"
          python -m tools.release
      - name: Keep the outputs of the Linux wheel, for the other systems to match
        run: |
          python -m venv "$RUNNER_TEMP/env"
          "$RUNNER_TEMP/env/bin/pip" install dist/*manylinux*x86_64.whl
          "$RUNNER_TEMP/env/bin/python" -I tools/release/trial.py --save Linux.npz
      - uses: actions/upload-artifact@v7
        with:
          name: dist
          path: dist
          if-no-files-found: error
      - uses: actions/upload-artifact@v7
        with:
          name: outputs
          path: Linux.npz
          if-no-files-found: error

  wheel:
    name: ${{ matrix.tag }}
    needs: build
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, tag: manylinux_2_17_x86_64 }
          - { runner: ubuntu-24.04-arm, tag: manylinux_2_17_aarch64 }
          - { runner: ubuntu-24.04, tag: musllinux_1_1_x86_64 }
          - { runner: ubuntu-24.04-arm, tag: musllinux_1_1_aarch64 }
          - { runner: macos-15, tag: macosx_11_0_arm64 }
          - { runner: macos-15-intel, tag: macosx_11_0_x86_64 }
          - { runner: windows-2025, tag: win_amd64 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    env:
      TAG: ${{ matrix.tag }}
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v8
        with:
          name: dist
          path: dist
      - uses: actions/download-artifact@v8
        with:
          name: outputs
      - if: ${{ !startsWith(matrix.tag, 'musl') }}
        uses: actions/setup-python@v7
        with:
          python-version: "3.x"
      - name: Try the wheel
        if: ${{ !startsWith(matrix.tag, 'musl') }}
        run: |
          python -m pip install "$(ls dist/*"$TAG".whl)"
          python -I tools/release/trial.py --against Linux.npz
      - name: Try the wheel on Alpine
        if: ${{ startsWith(matrix.tag, 'musl') }}
        run: |
          docker run --rm --interactive --env TAG --volume "$PWD:/clone" --workdir /clone python:3-alpine sh -e <<'ALPINE'
          apk add build-base cmake libsndfile-dev
          pip install "$(ls dist/*"$TAG".whl)"
          python -I tools/release/trial.py --against Linux.npz
          ALPINE
